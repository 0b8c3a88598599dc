package transport

import "fmt"

// QueueBytes bounds what a link of this class holds back for a slow peer. An
// empty queue takes one batch of any size, so that no batch is refused for ever.
func (c Class) QueueBytes() int {
	if c == Control {
		return 4 << 20
	}
	return 32 << 20
}

// CheckFrameSize refuses a frame above MaxFrameBytes.
func CheckFrameSize(size uint64) error {
	if size > MaxFrameBytes {
		return fmt.Errorf("transport: a frame of %d bytes is above the limit of %d", size, MaxFrameBytes)
	}
	return nil
}

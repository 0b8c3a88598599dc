package cm

// Operators' commands: both ends.

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/transport"
)

// Verb names an operator's command.
type Verb string

// The commands.
const (
	Status     Verb = "status"
	Add        Verb = "add"
	Remove     Verb = "remove"
	ForceStart Verb = "force-start"
)

// operatorTimeout bounds a command's wait for its change to be stored, beyond a few leases.
const operatorTimeout = 10 * time.Second

func patience(cfg *config.Config) time.Duration { return operatorTimeout + 4*cfg.Lease }

// Command is an operator's request.
type Command struct {
	Verb Verb  `json:"verb"`
	Node uint8 `json:"node"`
	// Commit is false to hear what ForceStart would lose, and do nothing.
	Commit bool `json:"commit"`
}

// Answer is the CM's reply to a Command.
type Answer struct {
	CM      int               `json:"cm"`
	Standby bool              `json:"standby"`
	Error   string            `json:"error"`
	Loss    string            `json:"loss"`
	Status  membership.Status `json:"status"`
	// Keeps is set by a CM after whose forced start the other nodes keep a copy of their data.
	Keeps bool `json:"keeps"`
}

func (s *server) serveOperator(conn *peer.Conn, t *term) {
	link, err := conn.Link()
	if err != nil {
		return
	}
	defer transport.Hangup(link)
	defer time.AfterFunc(2*patience(s.config), func() { _ = link.Close() }).Stop()
	channel := peer.Channel[Answer, Command]{Link: link}
	for {
		command, err := channel.Get()
		if err != nil {
			return
		}
		answer := Answer{CM: s.id, Standby: t == nil, Keeps: true}
		if t == nil {
			answer.Error = s.whyIdle().Error()
		} else {
			answer.Loss, err = t.obey(command, patience(s.config))
			if err != nil {
				answer.Error = err.Error()
			}
			answer.Status = t.status()
			answer.Status.Warnings = append(answer.Status.Warnings, s.warnings()...)
		}
		if channel.Put(answer) != nil {
			return
		}
	}
}

// await asks done, under the mutex, once a heartbeat. It reports false if the limit or the term runs out first.
func (t *term) await(limit time.Duration, done func() bool) bool {
	ctx, cancel := context.WithTimeout(t.ctx, limit)
	defer cancel()
	for {
		t.mutex.Lock()
		finished := done()
		t.mutex.Unlock()
		if finished || clock.Sleep(ctx, t.heartbeat) != nil {
			return finished
		}
	}
}

// obey returns once the command's effect is stored.
func (t *term) obey(command Command, patience time.Duration) (loss string, err error) {
	if command.Verb == ForceStart {
		// Members that have just died, or that a new CM has yet to miss, get the time to count as dead.
		t.await(2*t.lease+max(0, t.graceEnds-clock.Now()), func() bool {
			_, err := t.managerNow().ForceStart(command.Node, false)
			return !errors.Is(err, membership.ErrRunning)
		})
		if loss := t.forceShards(command, patience); loss != "" {
			return loss, nil
		}
	}
	t.mutex.Lock()
	manager, node := t.managerNow(), command.Node
	before, done := manager.State(), func() bool { return true }
	switch command.Verb {
	case Status:
	case Add:
		err, done = manager.Add(node), func() bool { return manager.State() != nil && manager.State().Roster.Has(node) }
	case Remove:
		err, done = manager.Remove(node), func() bool {
			m := manager.State()
			return m != nil && !m.Roster.Has(node) && m.Find(node) == nil
		}
	case ForceStart:
		loss, err = manager.ForceStart(node, command.Commit)
		done = func() bool {
			m := manager.State()
			return !command.Commit || m != before && m != nil && m.IDs().Without(m.With(membership.Shadow)) == membership.SetOf(node)
		}
	default:
		err = fmt.Errorf("this CM does not know the command %q: upgrade it", command.Verb)
	}
	t.mutex.Unlock()
	if err != nil {
		return "", err
	}
	t.changed.Raise()
	if !t.await(patience, done) {
		return "", errors.New("the change was accepted but has not taken effect yet: see `heal status`")
	}
	return loss, nil
}

// Ask sends a command to all configured CMs at once, and returns the answer of the one in charge.
func Ask(ctx context.Context, cfg *config.Config, command Command) (Answer, error) {
	secret, err := cfg.Secret()
	if err != nil {
		return Answer{}, err
	}
	// A CM that freezes after the handshake would otherwise be waited for for ever.
	ctx, cancel := context.WithTimeout(ctx, 2*patience(cfg))
	defer cancel()
	type outcome struct {
		Answer
		err error
	}
	outcomes := make(chan outcome, len(cfg.CMs))
	for _, cm := range cfg.CMs {
		go func() {
			hello := peer.NewHello(cfg, peer.RoleAdmin, 0, 0)
			hello.ToRole, hello.ToID, hello.Purpose = peer.RoleCM, uint8(cm.ID), peer.Admin
			answer, err := askOne(ctx, peer.Endpoint{Secret: secret}, cm.Peer, hello, command)
			if err != nil {
				err = fmt.Errorf("CM %d at %s: %w", cm.ID, cm.Peer, err)
			}
			outcomes <- outcome{answer, err}
		}()
	}
	var failures []error
	for range cfg.CMs {
		switch o := <-outcomes; {
		case o.err != nil:
			failures = append(failures, o.err)
		case o.Error != "":
			return o.Answer, errors.New(o.Error)
		default:
			return o.Answer, nil
		}
	}
	slices.SortFunc(failures, func(a, b error) int { return strings.Compare(a.Error(), b.Error()) })
	err = errors.Join(failures...)
	if _, refused := errors.AsType[*peer.RefusedError](err); refused {
		return Answer{}, err
	}
	return Answer{}, fmt.Errorf("no CM is in charge; see that `heal cm` runs: %w", err)
}

func askOne(ctx context.Context, endpoint peer.Endpoint, address string, hello peer.Hello, command Command) (Answer, error) {
	conn, err := endpoint.Dial(ctx, address, hello)
	if err != nil {
		return Answer{}, err
	}
	link, err := conn.Link()
	if err != nil {
		return Answer{}, err
	}
	defer transport.Hangup(link)
	defer context.AfterFunc(ctx, func() { _ = link.Close() })()
	channel := peer.Channel[Command, Answer]{Link: link}
	if err := channel.Put(command); err != nil {
		return Answer{}, err
	}
	answer, err := channel.Get()
	switch {
	case err != nil && ctx.Err() != nil:
		err = fmt.Errorf("it took the command and gave no answer: %w", ctx.Err())
	case answer.Standby:
		err = errors.New(answer.Error)
	}
	return answer, err
}

package client

import "strconv"

type opKind uint8

const (
	opGet opKind = iota
	opSet
	opSetIfAbsent
	opCompareAndSwap
	opDelete
	opAdd
)

// Op is one operation of a pipeline. Its slices must not change until Do returns.
type Op struct {
	kind       opKind
	key        string
	value, old []byte
	delta      int64
}

// Result is how an Op ended.
type Result struct {
	// Err is nil, or is ErrNotApplied or ErrOutcomeUnknown.
	Err error
	// OK says that Get or Delete found the key, or that another operation wrote it.
	OK bool
	// Value is what Get found.
	Value []byte
	// Number is the counter after Add.
	Number int64
}

// Get reads a key.
func Get(key string) Op { return Op{kind: opGet, key: key} }

// Set writes a key.
func Set(key string, value []byte) Op { return Op{kind: opSet, key: key, value: value} }

// SetIfAbsent writes a key unless it exists.
func SetIfAbsent(key string, value []byte) Op { return Op{kind: opSetIfAbsent, key: key, value: value} }

// CompareAndSwap writes a key if it exists and holds old.
func CompareAndSwap(key string, old, value []byte) Op {
	return Op{kind: opCompareAndSwap, key: key, old: old, value: value}
}

// Delete removes a key.
func Delete(key string) Op { return Op{kind: opDelete, key: key} }

// Add adds to the decimal integer in a key, which starts at 0.
func Add(key string, delta int64) Op { return Op{kind: opAdd, key: key, delta: delta} }

func (op *Op) writes() bool { return op.kind != opGet }

func (op *Op) appendTo(out []byte) []byte {
	switch op.kind {
	case opSet:
		return appendBulk(appendCommand(out, 1, "SET", op.key), op.value)
	case opSetIfAbsent:
		return appendBulk(appendBulk(appendCommand(out, 2, "SET", op.key), op.value), "NX")
	case opCompareAndSwap:
		return appendBulk(appendBulk(appendBulk(appendCommand(out, 3, "SET", op.key), op.value), "IFEQ"), op.old)
	case opDelete:
		return appendCommand(out, 0, "DEL", op.key)
	case opAdd:
		return appendCommand(out, 0, "INCRBY", op.key, strconv.FormatInt(op.delta, 10))
	}
	return appendCommand(out, 0, "GET", op.key)
}

func (op *Op) result(address string, r reply) Result {
	isSet := op.kind == opSet || op.kind == opSetIfAbsent || op.kind == opCompareAndSwap
	switch {
	case r.kind == '-':
		return Result{Err: serverError(address, string(r.text), op.writes())}
	case op.kind == opGet && r.kind == '$':
		return Result{OK: !r.null, Value: r.text}
	case op.kind == opDelete && r.kind == ':':
		return Result{OK: r.number > 0}
	case op.kind == opAdd && r.kind == ':':
		return Result{OK: true, Number: r.number}
	case isSet && (r.kind == '+' || r.null):
		return Result{OK: !r.null}
	}
	return Result{Err: lost(op.writes(), errUnexpected(address, r))}
}

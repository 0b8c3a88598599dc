package kv

import (
	"math"
	"strconv"
	"testing"
)

func TestEvaluate(t *testing.T) {
	const absent = "<absent>"
	b := func(s string) []byte { return []byte(s) }
	for i, test := range []struct {
		op            Op
		old           string
		effect        Effect
		value, result string
		status        Status
	}{
		{op: Op{Kind: Get}, old: "a", result: "a"},
		{op: Op{Kind: Exists}, old: "a"},
		{op: Op{Kind: Set, Value: b("v"), Condition: IfAbsent}, old: absent, effect: Put, value: "v"},
		{op: Op{Kind: Set, Value: b("v"), Condition: IfAbsent, ReturnOld: true}, old: "a", result: "a"},
		{op: Op{Kind: Set, Value: b("v"), Condition: IfPresent}, old: absent},
		{op: Op{Kind: Set, Value: b("v"), Condition: IfEqual}, old: "", effect: Put, value: "v"},
		{op: Op{Kind: Set, Value: b("v"), Condition: IfEqual}, old: absent},
		{op: Op{Kind: Set, Value: b("v"), Condition: IfEqual, Expect: b("b")}, old: "a"},
		{op: Op{Kind: Delete}, old: "a", effect: Remove},
		{op: Op{Kind: Delete}, old: absent},
		{op: Op{Kind: Add, Delta: math.MinInt64}, old: absent, effect: Put, value: "-9223372036854775808"},
		{op: Op{Kind: Add, Delta: math.MinInt64}, old: "-1", status: Overflow},
		{op: Op{Kind: Add, Delta: 1}, old: "9223372036854775807", status: Overflow},
		{op: Op{Kind: Add, Delta: 1}, old: "", status: NotInteger},
	} {
		// Left over from an attempt that lost.
		op := test.op
		op.Wrote, op.Status, op.Result = true, TryAgain, b("stale")
		old, found := b(test.old), test.old != absent
		if !found {
			old = nil
		}
		value, effect := op.Evaluate(old, found, nil)
		if effect != test.effect || string(value) != test.value || string(op.Result) != test.result ||
			op.Status != test.status || op.Found != found || op.Wrote != (effect != None) {
			t.Errorf("case %d: effect %d, value %q, %+v", i, effect, value, op)
		}
	}
}

func FuzzParseInt(f *testing.F) {
	for _, s := range []string{"0", "-0", "01", "+1", " 1", "-", "", "9223372036854775807", "9223372036854775808", "-9223372036854775808", "-9223372036854775809", "18446744073709551617"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		want, err := strconv.ParseInt(s, 10, 64)
		canonical := err == nil && strconv.FormatInt(want, 10) == s
		if got, ok := ParseInt([]byte(s)); ok != canonical || ok && got != want {
			t.Errorf("%q gives %d, %v", s, got, ok)
		}
	})
}

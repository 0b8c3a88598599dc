package report

import "math"

// axis maps values to a share of its length.
type axis struct {
	low, high float64 // logarithms, if log is set
	log       bool
	ticks     []Mark
}

func (a axis) share(value float64) float64 {
	if a.log {
		value = max(math.Log10(max(value, 0)), a.low)
	}
	return (value - a.low) / (a.high - a.low)
}

// newAxis covers values with round ticks. A linear axis includes 0.
func newAxis(values []float64, log bool) axis {
	low, high := 0.0, 0.0
	if log {
		low, high = math.Inf(1), math.Inf(-1)
	}
	for _, v := range values {
		if log {
			v = math.Log10(v)
		}
		if math.Abs(v) < 1e18 { // neither infinite nor NaN
			low, high = min(low, v), max(high, v)
		}
	}
	if low > high {
		low, high = 0, 0
	}
	if high-low < 1e-9 {
		high = low + 1
	}
	step := 1.0
	if !log {
		step = roundStep((high - low) / 6)
	}
	a := axis{low: math.Floor(low/step+1e-9) * step, high: math.Ceil(high/step-0.02) * step, log: log}
	a.high = max(a.high, a.low+step)
	for i := 0.0; a.low+i*step <= a.high+step/2; i++ {
		value := math.Round(a.low/step+i) * step
		if log {
			value = math.Pow(10, value)
		}
		a.ticks = append(a.ticks, Mark{value, short(value)})
		if log && a.high-a.low <= 3 && a.low+i < a.high {
			a.ticks = append(a.ticks, Mark{2 * value, short(2 * value)}, Mark{5 * value, short(5 * value)})
		}
	}
	return a
}

func roundStep(least float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(least)))
	for _, factor := range []float64{1, 2, 5} {
		if factor*power >= least {
			return factor * power
		}
	}
	return 10 * power
}

func short(x float64) string {
	switch size := math.Abs(x); {
	case size >= 1e6:
		return Number(x/1e6) + "M"
	case size >= 1e4:
		return Number(x/1e3) + "k"
	}
	return Number(x + 0) // not "-0"
}

package throttle

import (
	"math"
	"testing"
	"time"
)

func TestPassesTheRateAndTheBurst(t *testing.T) {
	for _, c := range []struct {
		rate, burst float64
		size        int
		gap         time.Duration
		want        int
	}{
		{100, 10, 1, time.Millisecond, 10_010},
		{125, 125, 1500, time.Millisecond, 9}, // frames larger than the bucket
		{12.5e9, 600, 60, 2, 41_680},          // 100 Gbit/s of small frames
	} {
		var b Bucket
		b.Set(c.rate, c.burst)
		passed := 0
		for i := range 100_000 {
			if b.Take(time.Duration(i)*c.gap, c.size) {
				passed++
			}
		}
		if math.Abs(float64(passed-c.want)) > float64(c.want)/50 {
			t.Errorf("%+v: %d passed", c, passed)
		}
	}
}

func TestIdlenessEarnsOneBurstAndRefusalsCostNothing(t *testing.T) {
	var b Bucket
	b.Set(1, 10)
	for _, step := range []struct {
		at   time.Duration
		want int
	}{{0, 10}, {time.Second - 1, 0}, {time.Second, 1}, {time.Hour, 10}} {
		passed := 0
		for range 100 {
			if b.Take(step.at, 1) {
				passed++
			}
		}
		if passed != step.want {
			t.Errorf("at %v, %d passed, want %d", step.at, passed, step.want)
		}
	}
}

func TestExtremeSettingsStillLimit(t *testing.T) {
	var fast, deep Bucket
	if fast.Set(1e12, 1); !fast.Take(0, 1) || fast.Take(0, 1) {
		t.Error("a token at a very high rate is free")
	}
	if deep.Set(1, 1e18); !deep.Take(0, 1) || !deep.Take(0, 2) || deep.Take(0, 1e8) {
		t.Error("a very large burst overflows")
	}
}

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

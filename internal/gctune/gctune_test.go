package gctune

import "testing"

func TestPercent(t *testing.T) {
	for mib, want := range map[uint64]int{0: 800, 4: 800, 32: 100, 160: 20, 4000: 20} {
		if got := Percent(mib << 20); got != want {
			t.Errorf("%d MiB: got %d, want %d", mib, got, want)
		}
	}
}

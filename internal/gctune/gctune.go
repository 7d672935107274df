// Package gctune sets the garbage collector for a server whose live heap is
// either tiny or mostly a cache. Go's default, to collect when the heap has
// doubled, runs far too often for the first and wastes memory on the second.
package gctune

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// Percent gives a live heap 24 MiB to grow by, or a tenth of itself if that is more.
func Percent(live uint64) int {
	// The runtime also takes the percentage of 4 MiB as its smallest goal.
	return int(max(10, 100*(24<<20)/max(live, 4<<20)))
}

// Run follows the live heap until ctx ends. It does nothing if GOGC is set;
// GOMEMLIMIT applies either way. It is for the binary alone, never a library.
func Run(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	percent := Percent(0)
	defer debug.SetGCPercent(debug.SetGCPercent(percent))
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(100 * time.Millisecond):
		}
		if metrics.Read(live); Percent(live[0].Value.Uint64()) != percent {
			percent = Percent(live[0].Value.Uint64())
			debug.SetGCPercent(percent)
		}
	}
}

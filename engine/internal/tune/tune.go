// Package tune reads trial values of constants from the environment.
package tune

import (
	"fmt"
	"os"
	"strconv"
	"sync/atomic"
	"time"
)

// F returns T_name, or the default.
func F(name string, value float64) float64 {
	if x, err := strconv.ParseFloat(os.Getenv("T_"+name), 64); err == nil {
		return x
	}
	return value
}

// I is F for whole numbers.
func I(name string, value int) int { return int(F(name, float64(value))) }

var verbose, start = I("v", 0) > 0, time.Now()

// Log prints a line if T_v is set.
func Log(format string, args ...any) {
	if verbose {
		fmt.Fprintf(os.Stderr, "%8.4f "+format+"\n", append([]any{time.Since(start).Seconds()}, args...)...)
	}
}

// Passes counts passes.
var Passes atomic.Int64
var most = int64(F("passes", 1e18))

// Done reports whether they are used up.
func Done() bool { return Passes.Load() > most }

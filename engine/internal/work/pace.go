package work

import (
	"time"

	"deepmip/engine/internal/kernel"
)

// Within is about what a core of this kind does in some time. It follows from the processor's
// vector instructions and from no measurement, so it is the same in every run.
func Within(d time.Duration) Amount {
	pace := [...]float64{kernel.Go: 0.06, kernel.NEON: 0.4, kernel.AVX2: 0.55, kernel.AVX512: 1}[kernel.Chosen()]
	return Second.Scaled(pace * d.Seconds())
}

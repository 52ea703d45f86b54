package work

import (
	"time"

	"deepmip/engine/internal/backend/cpu"
)

// Within is about what a core of this kind does in some time. It follows from the processor's
// vector instructions and from no measurement, so it is the same in every run.
func Within(d time.Duration) Amount {
	pace := [...]float64{cpu.Go: 0.06, cpu.NEON: 0.4, cpu.AVX2: 0.55, cpu.AVX512: 1}[cpu.Chosen()]
	return Second.Scaled(pace * d.Seconds())
}

//go:build !linux

package cli

import "deepmip/vnncomp/internal/common/memory"

func dataLimit() int64 { return unlimited }

func currentUsage() usage { return usage{resident: memory.Held()} }

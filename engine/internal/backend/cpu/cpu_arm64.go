package cpu

// Every arm64 processor that Go runs on has NEON.
func supported() []Level { return []Level{Go, NEON} }

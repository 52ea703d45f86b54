//go:build !amd64 && !arm64

package cpu

func supported() []Level { return []Level{Go} }

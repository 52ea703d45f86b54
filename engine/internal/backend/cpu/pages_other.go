//go:build !linux

package cpu

func preferHugePages[T Float]([]T) {}

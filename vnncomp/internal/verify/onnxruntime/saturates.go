package onnxruntime

import "golang.org/x/sys/cpu"

// Saturates reports whether, on this processor, onnxruntime adds the products of uint8 and int8 in
// pairs that saturate at 16 bits.
func Saturates() bool {
	return cpu.X86.HasAVX2 && !cpu.X86.HasAVXVNNI && !cpu.X86.HasAVX512VNNI
}

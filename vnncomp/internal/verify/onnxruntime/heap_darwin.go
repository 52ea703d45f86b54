//go:build !nohighs && (amd64 || arm64)

package onnxruntime

// growHeap is needed only with glibc.
func growHeap() {}

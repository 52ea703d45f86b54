//go:build !nohighs && (amd64 || arm64)

package onnxruntime

import (
	"unsafe"

	"github.com/ebitengine/purego"
	"golang.org/x/sys/unix"
)

// startupHeap is a little more than the library allocates for its table of operators and a small session.
const startupHeap = 12 << 20

// growHeap makes room in the C heap of the calling thread. The library starts with very many small
// allocations, and on any thread but the first, glibc extends the heap by one page at a time. A system call
// and a page fault for each page cost about 7 ms of the 40 that the start takes.
//
// It only saves time, so any failure is ignored.
func growHeap() {
	mallocAt, errMalloc := purego.Dlsym(purego.RTLD_DEFAULT, "malloc")
	freeAt, errFree := purego.Dlsym(purego.RTLD_DEFAULT, "free")
	if errMalloc != nil || errFree != nil {
		return
	}
	var (
		malloc func(size uintptr) *byte
		free   func(block *byte)
	)
	purego.RegisterFunc(&malloc, mallocAt)
	purego.RegisterFunc(&free, freeAt)

	// glibc maps a large block by itself. Once that is freed, it takes blocks of the same size from the heap.
	free(malloc(startupHeap))
	block := malloc(startupHeap)
	if block == nil {
		return
	}
	defer free(block)
	page := uintptr(unix.Getpagesize())
	toPage := -uintptr(unsafe.Pointer(block)) % page
	_ = unix.Madvise(unsafe.Slice(block, startupHeap)[toPage:startupHeap-page], unix.MADV_HUGEPAGE)
}

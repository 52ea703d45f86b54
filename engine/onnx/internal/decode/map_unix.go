//go:build unix

package decode

import (
	"os"
	"syscall"
)

// mapFile maps a file read-only, which spares both a copy and the memory for it.
func mapFile(f *os.File, size int) (data []byte, release func(), err error) {
	data, err = syscall.Mmap(int(f.Fd()), 0, size, syscall.PROT_READ, syscall.MAP_PRIVATE)
	return data, func() { _ = syscall.Munmap(data) }, err
}

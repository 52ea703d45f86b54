package opencl

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"unsafe"
)

// Program is some kernels, compiled for a device.
type Program struct {
	device *Device
	id     uintptr
	cached bool // whether it came from the cache
}

// options allow the compiler no liberty with floating-point numbers.
const options = "-cl-std=CL1.2"

// Build compiles a program, which takes seconds, or finds it in the user's cache. A cache that is damaged or cannot
// be written only costs that time.
func (d *Device) Build(source string) (*Program, error) {
	path := d.cachePath(source)
	if binary := readCache(path); binary != nil {
		if p := d.fromBinary(binary); p != nil {
			return p, nil
		}
	}
	p, err := d.fromSource(source)
	if err == nil && path != "" {
		writeCache(path, p.binary())
	}
	return p, err
}

// Close frees a program that no queue uses.
func (p *Program) Close() { p.device.api.ReleaseProgram(p.id) }

func (d *Device) fromSource(source string) (*Program, error) {
	var s status
	first, size := unsafe.StringData(source), uintptr(len(source))
	var pinner runtime.Pinner
	pinner.Pin(first)
	defer pinner.Unpin()
	p := &Program{device: d, id: d.api.CreateProgramWithSource(d.context, 1, &first, &size, &s)}
	if err := s.err("create a program"); err != nil {
		return nil, err
	}
	if err := d.api.BuildProgram(p.id, 1, &d.id, options, 0, 0).err("build a program"); err != nil {
		defer p.Close()
		return nil, fmt.Errorf("%w\n%s", err, text(p.buildInfo, p.id, buildLog))
	}
	return p, nil
}

func (p *Program) buildInfo(id uintptr, name uint32, size uintptr, value unsafe.Pointer, needed *uintptr) status {
	return p.device.api.GetProgramBuildInfo(id, p.device.id, name, size, value, needed)
}

// fromBinary returns nil if the device does not accept the binary.
func (d *Device) fromBinary(binary []byte) *Program {
	var s status
	first, size := &binary[0], uintptr(len(binary))
	var pinner runtime.Pinner
	pinner.Pin(first)
	defer pinner.Unpin()
	p := &Program{device: d, id: d.api.CreateProgramWithBinary(d.context, 1, &d.id, &size, &first, nil, &s), cached: true}
	if s != 0 {
		return nil
	}
	if d.api.BuildProgram(p.id, 1, &d.id, options, 0, 0) != 0 {
		p.Close()
		return nil
	}
	return p
}

// binary is the compiled program, or nil if the device does not hand it out.
func (p *Program) binary() []byte {
	info := p.device.api.GetProgramInfo
	binary := make([]byte, number[uint64](info, p.id, binarySizes))
	if len(binary) == 0 {
		return nil
	}
	first := &binary[0]
	var pinner runtime.Pinner
	pinner.Pin(first)
	defer pinner.Unpin()
	if info(p.id, binaries, unsafe.Sizeof(first), unsafe.Pointer(&first), nil) != 0 {
		return nil
	}
	return binary
}

// cachePath names the file for a program by all that its binary depends on. It is "" if the user has no cache.
func (d *Device) cachePath(source string) string {
	dir, err := os.UserCacheDir()
	if err != nil {
		return ""
	}
	key := sha256.Sum256(fmt.Appendf(nil, "%q", []string{d.Platform, d.Name, d.Driver, options, source}))
	return filepath.Join(dir, "deepmip", "opencl", fmt.Sprintf("%x", key[:16]))
}

// A file of the cache is a checksum and then the binary. Drivers trust a binary, so one that was cut short, or that two
// processes wrote at once, must never reach them.

func readCache(path string) []byte {
	file, err := os.ReadFile(path)
	if err != nil || len(file) <= sha256.Size {
		return nil
	}
	binary := file[sha256.Size:]
	if sum := sha256.Sum256(binary); !bytes.Equal(sum[:], file[:sha256.Size]) {
		return nil
	}
	return binary
}

func writeCache(path string, binary []byte) {
	if sum := sha256.Sum256(binary); binary != nil && os.MkdirAll(filepath.Dir(path), 0o700) == nil {
		_ = os.WriteFile(path, append(sum[:], binary...), 0o600) // the next process compiles again
	}
}

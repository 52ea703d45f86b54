// Package opencl runs kernels on a device, through OpenCL 1.2.
//
// The library is loaded on first use, so the build stays pure Go and a machine needs no OpenCL. The package knows
// nothing of networks. It lists the devices, tests their arithmetic, compiles programs, and moves 32-bit words.
package opencl

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"unsafe"
)

// pathVariable names the library, where it is not the system's.
const pathVariable = "DEEPMIP_OPENCL"

// api is the part of the C interface that is used. Each field is the function of that name, with "cl" before it.
type api struct {
	GetPlatformIDs  func(n uint32, platforms []uintptr, found *uint32) status
	GetPlatformInfo infoFunc
	GetDeviceIDs    func(platform uintptr, kinds uint64, n uint32, devices []uintptr, found *uint32) status
	GetDeviceInfo   infoFunc
	CreateContext   func(properties []uintptr, n uint32, device *uintptr, notify, data uintptr, s *status) uintptr

	CreateProgramWithSource func(context uintptr, n uint32, text **byte, size *uintptr, s *status) uintptr
	CreateProgramWithBinary func(context uintptr, n uint32, device, size *uintptr, binary **byte, each, s *status) uintptr
	BuildProgram            func(program uintptr, n uint32, device *uintptr, options string, notify, data uintptr) status
	GetProgramInfo          infoFunc
	GetProgramBuildInfo     func(program, device uintptr, name uint32, size uintptr, value unsafe.Pointer, needed *uintptr) status

	CreateCommandQueue   func(context, device uintptr, properties uint64, s *status) uintptr
	CreateBuffer         func(context uintptr, flags uint64, size, host uintptr, s *status) uintptr
	CreateKernel         func(program uintptr, name string, s *status) uintptr
	SetKernelArg         func(kernel uintptr, index uint32, size uintptr, value unsafe.Pointer) status
	EnqueueNDRangeKernel func(queue, kernel uintptr, dimensions uint32, offset, global, local *[2]uintptr, waits uint32, waitList, event uintptr) status
	EnqueueWriteBuffer   transferFunc
	EnqueueReadBuffer    transferFunc

	ReleaseProgram, ReleaseCommandQueue, ReleaseMemObject, ReleaseKernel func(uintptr) status
}

type (
	infoFunc     = func(object uintptr, name uint32, size uintptr, value unsafe.Pointer, needed *uintptr) status
	transferFunc = func(queue, buffer uintptr, blocking uint32, offset, size uintptr, words []uint32, waits uint32, waitList, event uintptr) status
)

// The constants of the C interface that are used.
const (
	cpuDevice, gpuDevice, allDevices = 1 << 1, 1 << 2, 0xffffffff

	platformName, contextPlatform                     = 0x0902, 0x1084
	deviceType, deviceUnits, deviceName, deviceDriver = 0x1000, 0x1002, 0x102b, 0x102d
	deviceLargestBuffer, deviceMemory                 = 0x1010, 0x101f
	binarySizes, binaries, buildLog                   = 0x1165, 0x1166, 0x1183
	readWrite                                         = 1
)

// status is the code that a call returns.
type status int32

var meanings = map[status]string{
	-2: "the device is not available", -3: "the device has no compiler", -4: "the device is out of memory",
	-5: "the device is out of resources", -6: "the host is out of memory", -11: "the program does not compile",
	-46: "there is no such kernel", -54: "the device cannot run so large a work-group", -61: "the device has no buffer of that size",
}

// err is nil if the call that was to do something has succeeded.
func (s status) err(action string) error {
	if s == 0 {
		return nil
	}
	if meaning, known := meanings[s]; known {
		return fmt.Errorf("cannot %s: %s (OpenCL error %d)", action, meaning, s)
	}
	return fmt.Errorf("cannot %s: OpenCL error %d", action, s)
}

// text returns a property that is a string, or "" if the object has none.
func text(info infoFunc, object uintptr, name uint32) string {
	var size uintptr
	if info(object, name, 0, nil, &size) != 0 {
		return ""
	}
	value := make([]byte, size+1)
	info(object, name, size, unsafe.Pointer(&value[0]), nil)
	return string(bytes.Trim(value, "\x00 \n"))
}

// number returns a property that is a number, or 0 if the object has none.
func number[N uint32 | uint64](info infoFunc, object uintptr, name uint32) (value N) {
	info(object, name, unsafe.Sizeof(value), unsafe.Pointer(&value), nil)
	return value
}

// Kind is a kind of device.
type Kind string

// The kinds of device.
const (
	GPU   Kind = "gpu"
	CPU   Kind = "cpu" // an implementation that runs on the host's own cores
	Other Kind = "other"
)

// Info describes a device.
type Info struct {
	Name, Platform, Driver string
	Kind                   Kind
	Units                  int   // compute units
	Memory, LargestBuffer  int64 // in bytes

	api          *api
	platform, id uintptr
}

var list = sync.OnceValues(func() ([]Info, error) {
	a, err := load()
	if err != nil {
		return nil, err
	}
	const most = 64 // platforms, and devices of each
	var devices []Info
	var count uint32
	platforms, ids := make([]uintptr, most), make([]uintptr, most)
	a.GetPlatformIDs(most, platforms, &count) // it fails where there is no platform, and leaves the count 0
	for _, platform := range platforms[:min(count, most)] {
		if a.GetDeviceIDs(platform, allDevices, most, ids, &count) == 0 {
			for _, id := range ids[:min(count, most)] {
				devices = append(devices, a.describe(platform, id))
			}
		}
	}
	if len(devices) == 0 {
		return nil, errors.New("the OpenCL library finds no device: install the driver of one")
	}
	return devices, nil
})

// MayHaveGPU reports whether the system shows any sign of a GPU. It loads no library, since one that implements OpenCL
// on the CPU takes a tenth of a second and much memory only to say that it has no GPU.
func MayHaveGPU() bool {
	if runtime.GOOS != "linux" || os.Getenv(pathVariable) != "" {
		return true
	}
	// These are the files of NVIDIA, of AMD, of WSL, of Arm's Mali, and of any driver that can render.
	return slices.ContainsFunc([]string{"/dev/nvidiactl", "/dev/kfd", "/dev/dxg", "/dev/mali0", "/dev/dri/renderD*"}, func(pattern string) bool {
		found, _ := filepath.Glob(pattern)
		return len(found) > 0
	})
}

// List returns the devices of all platforms, or says why there is none. The caller must not change the list.
func List() ([]Info, error) { return list() }

func (a *api) describe(platform, id uintptr) Info {
	info := Info{
		Name: text(a.GetDeviceInfo, id, deviceName), Platform: text(a.GetPlatformInfo, platform, platformName),
		Driver: text(a.GetDeviceInfo, id, deviceDriver), Kind: Other,
		Units:         int(number[uint32](a.GetDeviceInfo, id, deviceUnits)),
		Memory:        int64(number[uint64](a.GetDeviceInfo, id, deviceMemory)),
		LargestBuffer: int64(number[uint64](a.GetDeviceInfo, id, deviceLargestBuffer)),
		api:           a, platform: platform, id: id,
	}
	switch kinds := number[uint64](a.GetDeviceInfo, id, deviceType); {
	case kinds&cpuDevice != 0: // a simulator claims to be of every kind
		info.Kind = CPU
	case kinds&gpuDevice != 0:
		info.Kind = GPU
	}
	return info
}

// Device is an open device whose arithmetic has passed the self-test. It stays open for the life of the process,
// since a kernel that was abandoned at a deadline may still run on it.
type Device struct {
	Info
	context uintptr
}

// Open opens a device, and refuses it if its arithmetic is not what rigorous bounds assume.
func Open(info Info) (*Device, error) {
	var s status
	d := &Device{Info: info}
	d.context = info.api.CreateContext([]uintptr{contextPlatform, info.platform, 0}, 1, &info.id, 0, 0, &s)
	if err := s.err("open the device"); err != nil {
		return nil, err
	}
	if err := d.testArithmetic(arithmeticSource); err != nil {
		return nil, err
	}
	return d, nil
}

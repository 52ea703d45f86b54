package engine

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/bound/device"
)

// Device says what Verify and Optimize may use beside the cores. A device takes the intermediate bounds and the
// searches, in float32.
type Device string

// The choices. The empty Device means AnyDevice, and "opencl:N" is OpenCL for the Nth of Devices, from 0.
const (
	// AnyDevice looks for a GPU once a problem has run for about half a second, and then uses it beside the cores. If there
	// is none, or it fails, the cores go on alone. A run that uses one is not repeatable.
	AnyDevice Device = "auto"
	// CPU loads no OpenCL library.
	CPU Device = "cpu"
	// OpenCL uses the first GPU, or else the first device of any kind, in place of the cores. Its faults are errors.
	OpenCL Device = "opencl"
)

// Validate reports whether the name is that of a choice. It does not look for the device.
func (d Device) Validate() error {
	_, _, err := d.required()
	return err
}

// required returns the number of the device that a choice requires, if it does.
func (d Device) required() (number int, required bool, err error) {
	switch d {
	case "", AnyDevice, CPU:
		return 0, false, nil
	case OpenCL:
		return device.Best, true, nil
	}
	digits, numbered := strings.CutPrefix(string(d), "opencl:")
	n, err := strconv.ParseUint(digits, 10, 16)
	if !numbered || err != nil {
		return 0, false, fmt.Errorf("unknown device %q: expected auto, cpu, opencl, or opencl:N with a number", d)
	}
	return int(n), true, nil
}

// onDevice makes a call with a context that carries a choice of device.
func onDevice[R any](ctx context.Context, d Device, call func(context.Context) (R, error)) (result R, err error) {
	number, required, err := d.required()
	switch {
	case err != nil:
		return result, err
	case required:
		if fault := device.Require(ctx, number, func(ctx context.Context) { result, err = call(ctx) }); fault != nil {
			return *new(R), fault
		}
		return result, err
	case d != CPU && device.Of(ctx) == nil:
		ctx = device.Offer(ctx, opencl.GPU)
	}
	return call(ctx)
}

// DeviceInfo describes an OpenCL device.
type DeviceInfo struct {
	Device                 Device // the choice that requires it
	Name, Platform, Driver string
	Kind                   string // "gpu", "cpu" or "other"
	Units                  int    // compute units
	Memory                 int64  // bytes
	Automatic              bool   // whether it is the one that AnyDevice uses
}

// Devices lists the OpenCL devices, or says why there is none.
func Devices() ([]DeviceInfo, error) {
	all, err := opencl.List()
	var devices []DeviceInfo
	gpuSeen := false
	for i, d := range all {
		gpu := d.Kind == opencl.GPU
		devices = append(devices, DeviceInfo{
			Device(fmt.Sprint("opencl:", i)), d.Name, d.Platform, d.Driver, string(d.Kind), d.Units, d.Memory, gpu && !gpuSeen,
		})
		gpuSeen = gpuSeen || gpu
	}
	return devices, err
}

// Prepare tests the device's arithmetic and compiles the kernels for it, which later processes then find in the
// user's cache. It says why the device cannot be used, if it cannot.
func (d DeviceInfo) Prepare() error {
	number, _, err := d.Device.required()
	if err == nil {
		_, err = device.Open(number)
	}
	return err
}

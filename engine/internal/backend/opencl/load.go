//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package opencl

import (
	"cmp"
	"fmt"
	"os"
	"reflect"
	"runtime"

	"github.com/ebitengine/purego"
)

// load binds the library, which is never unloaded.
func load() (*api, error) {
	usual := "libOpenCL.so.1"
	if runtime.GOOS == "darwin" {
		usual = "/System/Library/Frameworks/OpenCL.framework/OpenCL"
	}
	path := cmp.Or(os.Getenv(pathVariable), usual)
	library, err := purego.Dlopen(path, purego.RTLD_NOW|purego.RTLD_LOCAL)
	if err != nil {
		return nil, fmt.Errorf("cannot load OpenCL: %w; install a GPU's driver, or set %s to the library", err, pathVariable)
	}
	a := new(api)
	for field, binding := range reflect.ValueOf(a).Elem().Fields() {
		address, err := purego.Dlsym(library, "cl"+field.Name)
		if err != nil {
			return nil, fmt.Errorf("cannot load OpenCL: %s has no function cl%s", path, field.Name)
		}
		purego.RegisterFunc(binding.Addr().Interface(), address)
	}
	return a, nil
}

//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package highs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"unsafe"

	"github.com/ebitengine/purego"
)

const (
	pathVariable = "DEEPMIP_HIGHS"
	advice       = "run scripts/install-highs.sh, or set " + pathVariable + " to the HiGHS shared library"
	// oldestMinor is the oldest release 1.x that is accepted.
	oldestMinor = 8
)

// api is the part of the C interface of HiGHS that is used.
type api struct {
	versionMajor, versionMinor func() int32
	sizeofInt                  func(h uintptr) int32

	create  func() uintptr
	destroy func(h uintptr)
	passMip func(h uintptr, columns, rows, entries, format, sense int32, offset float64,
		cost, lower, upper, rowLower, rowUpper []float64, start, index []int32, entry []float64, integer []int32) int32
	run, modelStatus func(h uintptr) int32

	setBool, setInt func(h uintptr, option string, value int32) int32
	setDouble       func(h uintptr, option string, value float64) int32
	doubleInfo      func(h uintptr, name string, value *float64) int32
	solution        func(h uintptr, columns, columnDuals, rows, rowDuals []float64) int32

	setCallback   func(h, callback, data uintptr) int32
	startCallback func(h uintptr, kind int32) int32
	callbackItem  func(out unsafe.Pointer, name string) unsafe.Pointer
}

func openSolver() (solver, error) {
	paths, err := candidates()
	if err != nil {
		return nil, fmt.Errorf("cannot load HiGHS: %w; %s", err, advice)
	}
	var failure error
	for _, path := range paths {
		if _, err := os.Stat(path); err != nil {
			continue
		}
		a, err := load(path)
		if err == nil {
			return a, nil
		}
		if failure == nil {
			failure = fmt.Errorf("cannot load HiGHS from %s: %w; %s", path, err, advice)
		}
	}
	if failure == nil {
		failure = errors.New("cannot find HiGHS; " + advice)
	}
	return nil, failure
}

// candidates lists the files to try, in order. They are absolute, since the system's loader may look
// for a bare name in the working directory.
func candidates() ([]string, error) {
	names, loaderPath := []string{"libhighs.so", "libhighs.so.1"}, "LD_LIBRARY_PATH"
	if runtime.GOOS == "darwin" {
		names, loaderPath = []string{"libhighs.dylib", "libhighs.1.dylib"}, "DYLD_LIBRARY_PATH"
	}
	var dirs []string
	if chosen := os.Getenv(pathVariable); chosen != "" {
		chosen, err := filepath.Abs(chosen)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", pathVariable, err)
		}
		info, err := os.Stat(chosen)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", pathVariable, err)
		}
		if !info.IsDir() {
			return []string{chosen}, nil
		}
		dirs = []string{chosen}
	} else {
		dirs = append([]string{programDir()}, filepath.SplitList(os.Getenv(loaderPath))...)
		multiarch := map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[runtime.GOARCH] + "-linux-gnu"
		dirs = append(dirs, "/usr/local/lib", "/usr/local/lib64", "/usr/lib/"+multiarch, "/usr/lib64", "/usr/lib", "/opt/homebrew/lib")
	}
	var paths []string
	for _, dir := range dirs {
		for _, name := range names {
			if filepath.IsAbs(dir) {
				paths = append(paths, filepath.Join(dir, name))
			}
		}
	}
	return paths, nil
}

// programDir is the directory of the running program's file, or "" if that is unknown.
func programDir() string {
	program, err := os.Executable()
	if err == nil {
		program, err = filepath.EvalSymlinks(program)
	}
	if err != nil {
		return ""
	}
	return filepath.Dir(program)
}

// load binds the library at path. It is never unloaded, since an abandoned solve may still run in it.
func load(path string) (*api, error) {
	library, err := purego.Dlopen(path, purego.RTLD_NOW|purego.RTLD_LOCAL)
	if err != nil {
		return nil, err
	}
	a := new(api)
	for _, f := range []struct {
		name    string
		binding any
	}{
		{"versionMajor", &a.versionMajor}, {"versionMinor", &a.versionMinor}, {"getSizeofHighsInt", &a.sizeofInt},
		{"create", &a.create}, {"destroy", &a.destroy}, {"passMip", &a.passMip}, {"run", &a.run},
		{"getModelStatus", &a.modelStatus}, {"getDoubleInfoValue", &a.doubleInfo}, {"getSolution", &a.solution},
		{"setBoolOptionValue", &a.setBool}, {"setIntOptionValue", &a.setInt}, {"setDoubleOptionValue", &a.setDouble},
		{"setCallback", &a.setCallback}, {"startCallback", &a.startCallback}, {"getCallbackDataOutItem", &a.callbackItem},
	} {
		address, err := purego.Dlsym(library, "Highs_"+f.name)
		if err != nil {
			return nil, fmt.Errorf("it is not HiGHS 1.%d or later, as it has no Highs_%s", oldestMinor, f.name)
		}
		purego.RegisterFunc(f.binding, address)
	}
	if major, minor := a.versionMajor(), a.versionMinor(); major != 1 || minor < oldestMinor {
		return nil, fmt.Errorf("it is version %d.%d, not 1.%d or a later 1.x", major, minor, oldestMinor)
	}
	if size := a.sizeofInt(0); size != 4 {
		return nil, fmt.Errorf("it was built with %d-byte integers, not the usual 4", size)
	}
	return a, nil
}

//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package onnxruntime

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
)

const (
	pathVariable = "DEEPMIP_ONNXRUNTIME"
	switchedOff  = "none" // as its value
	advice       = "run scripts/install-onnxruntime.sh, or set " + pathVariable + " to its shared library"
	// scorersVersion is the release that the competition's scorer pins. Another may round
	// differently, so it is taken only where the user chose it: with pathVariable, or by installing it
	// with pip into the program's own environment.
	scorersVersion = "1.26"
)

// loaded is the process's one library. It is never unloaded, since an abandoned run may still be in it.
var loaded = sync.OnceValues(func() (*library, error) { return find(os.Getenv(pathVariable)) })

func openLibrary() error {
	_, err := loaded()
	return err
}

// find loads the library at the chosen file or directory, or else from the usual places.
func find(chosen string) (*library, error) {
	if chosen == switchedOff {
		return nil, errors.New("onnxruntime is switched off")
	}
	paths, err := candidates(chosen)
	if err != nil {
		return nil, fmt.Errorf("cannot load onnxruntime: %s: %w; %s", pathVariable, err, advice)
	}
	fromPip := pipLibraries(programDir())
	if chosen == "" {
		paths = slices.Concat(fromPip, paths)
	}
	var failure error
	for _, path := range paths {
		version := scorersVersion
		if chosen != "" || slices.Contains(fromPip, path) {
			version = ""
		}
		lib, err := load(path, version)
		if err == nil {
			return lib, nil
		}
		failure = cmp.Or(failure, fmt.Errorf("cannot load onnxruntime from %s: %w; %s", path, err, advice))
	}
	return nil, cmp.Or(failure, errors.New("cannot find onnxruntime; "+advice))
}

// candidates lists the files to try, in order. They are absolute, since the system's loader may look
// for a bare name in the working directory.
func candidates(chosen string) ([]string, error) {
	if chosen == "" {
		var paths []string
		for _, dir := range usualDirs() {
			if filepath.IsAbs(dir) {
				paths = append(paths, librariesIn(dir)...)
			}
		}
		return paths, nil
	}
	chosen, err := filepath.Abs(chosen)
	if err != nil {
		return nil, err
	}
	info, err := os.Stat(chosen)
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return librariesIn(chosen), nil
	}
	return []string{chosen}, nil
}

// pipLibraries lists the libraries of pip's package onnxruntime, in the Python environment that has
// its scripts in the given directory.
func pipLibraries(scripts string) (paths []string) {
	if !filepath.IsAbs(scripts) {
		return nil
	}
	prefix := filepath.Dir(scripts)
	dirs, _ := fs.Glob(os.DirFS(prefix), "lib*/python*/*-packages/onnxruntime/capi") // the pattern is well formed
	for _, dir := range dirs {
		paths = append(paths, librariesIn(filepath.Join(prefix, dir))...)
	}
	return paths
}

func usualDirs() []string {
	loaderPath := "LD_LIBRARY_PATH"
	if runtime.GOOS == "darwin" {
		loaderPath = "DYLD_LIBRARY_PATH"
	}
	multiarch := map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[runtime.GOARCH] + "-linux-gnu"
	dirs := append([]string{programDir()}, filepath.SplitList(os.Getenv(loaderPath))...)
	return append(dirs, "/usr/local/lib", "/usr/local/lib64", "/usr/lib/"+multiarch, "/usr/lib64", "/usr/lib", "/opt/homebrew/lib")
}

// librariesIn lists the libraries in a directory. The wheel's has the version in its name, as in
// libonnxruntime.so.1.26.0 or libonnxruntime.1.26.0.dylib.
func librariesIn(dir string) (paths []string) {
	entries, _ := os.ReadDir(dir) // most of the usual places do not exist
	for _, entry := range entries {
		rest, ok := strings.CutPrefix(entry.Name(), "libonnxruntime.")
		extension := strings.Trim(rest, ".0123456789")
		if ok && (extension == "so" || extension == "dylib") {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths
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

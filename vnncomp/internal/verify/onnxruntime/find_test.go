//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package onnxruntime

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestFindSaysWhatToDo(t *testing.T) {
	dir := fixture.Tree(t, map[string]string{"broken/libonnxruntime.so": "text", "other/libonnxruntime_providers_shared.so": ""})
	for chosen, want := range map[string]string{
		"absent": pathVariable + ": stat",
		"broken": "cannot load onnxruntime from " + filepath.Join(dir, "broken"),
		"other":  "cannot find onnxruntime",
	} {
		_, err := find(filepath.Join(dir, chosen))
		fixture.Fails(t, err, want)
		fixture.Fails(t, err, "scripts/install-onnxruntime.sh")
	}
}

func TestTheLibraryCanBeSwitchedOff(t *testing.T) {
	_, err := find("none")
	fixture.Fails(t, err, "switched off")
}

func TestCandidatesAvoidTheWorkingDirectory(t *testing.T) {
	dir := fixture.Tree(t, map[string]string{"libonnxruntime.so": "", "lib/libonnxruntime.so.1.26.0": "", "lib/libonnxruntime.so.part": ""})
	t.Chdir(dir)
	for _, name := range []string{"LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"} {
		t.Setenv(name, ".::lib:"+filepath.Join(dir, "lib"))
	}
	paths, err := candidates("")
	fixture.Must(t, err)
	local := slices.DeleteFunc(paths, func(path string) bool {
		relative, err := filepath.Rel(dir, path)
		return err == nil && !filepath.IsLocal(relative)
	})
	if want := []string{filepath.Join(dir, "lib", "libonnxruntime.so.1.26.0")}; !slices.Equal(local, want) {
		t.Errorf("got %v, want %v", local, want)
	}
}

func TestLoadRefusesAnotherVersion(t *testing.T) {
	needLibrary(t)
	paths, err := candidates(os.Getenv(pathVariable))
	fixture.Must(t, err)
	_, err = load(paths[0], "1.2")
	fixture.Fails(t, err, "not 1.2")
}

func TestLibraryThatPipInstalledWithTheProgram(t *testing.T) {
	const library = "env [1]/lib/python3.12/site-packages/onnxruntime/capi/libonnxruntime.so.1.23.2"
	dir := fixture.Tree(t, map[string]string{library: "", "env [1]/bin/deepmip": "", "other/bin/deepmip": ""})
	if got, want := pipLibraries(filepath.Join(dir, "env [1]", "bin")), []string{filepath.Join(dir, library)}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := pipLibraries(filepath.Join(dir, "other", "bin")); got != nil {
		t.Errorf("another environment has %v", got)
	}
}

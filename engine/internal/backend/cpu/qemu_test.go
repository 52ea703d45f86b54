package cpu

import (
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
)

// TestNEON runs this package's other tests on an emulated arm64 processor.
func TestNEON(t *testing.T) {
	if runtime.GOARCH == "arm64" || testing.Short() {
		t.Skip("an arm64 processor runs them itself, and a short run leaves them out")
	}
	qemu, err := exec.LookPath("qemu-aarch64")
	if err != nil {
		t.Skip("needs qemu-aarch64, from Debian's qemu-user")
	}
	cmd := exec.CommandContext(t.Context(), "go", "test", "-count=1", "-vet=off", "-v", "-exec", qemu, ".")
	cmd.Env = append(os.Environ(), "GOOS=linux", "GOARCH=arm64", "CGO_ENABLED=0")
	out, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(out), "--- PASS: TestAssemblyEqualsGo/level1 ") {
		t.Fatalf("%v\n%s", err, out)
	}
}

//go:build unix

package cli

import (
	"bufio"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestAnInterruptedRunSaysSo(t *testing.T) {
	const samples = 20000 // whose lines fill a pipe, so that the run cannot end before they are read
	data := save(t, "t.csv", strings.Repeat("0,0.8,0.2\n", samples))
	for flag, want := range map[string]string{"--json": `"selected":20000,"complete":false`, "--strict": `incomplete: interrupted after \d+ of 20000`} {
		page := filepath.Join(t.TempDir(), "page.html")
		p := deepmip(t, "robustness", brighter, data, "--epsilon=0.1", "--html", page, flag)
		p.Stderr = nil
		stderr := must(p.StderrPipe())
		fixture.Must(t, p.Start())
		for lines := bufio.NewScanner(stderr); lines.Scan(); {
			if strings.HasPrefix(lines.Text(), "sample 0:") {
				break
			}
		}
		fixture.Must(t, p.Process.Signal(os.Interrupt))
		must(io.Copy(&p.stderr, stderr))
		p.expect(1, want, "deepmip: interrupted")
		expectOnPage(t, page, "<title>Robustness (incomplete)", "Incomplete.", " of 20000 samples. The counts")
	}
}

func TestAFailedWriteKeepsTheOldPage(t *testing.T) {
	results := save(t, "tool.csv", "c,n.onnx,p.vnnlib,0,unsat,1\n")
	for _, args := range [][]string{{"robustness", brighter, pictures, "--epsilon=0.1"}, {"score", results}} {
		dir := fixture.Tree(t, map[string]string{"page.html": "old"})
		page := filepath.Join(dir, "page.html")
		limited := []string{"-c", `ulimit -f 1 && exec "$@"`, "sh", must(os.Executable())}
		newProcess(t, "sh", append(append(limited, args...), "--html", page)...).expect(1, "", "page.html: file too large")
		if expectFiles(t, dir, "page.html"); contents(page) != "old" {
			t.Errorf("%s cut off the old page", args[0])
		}
	}
}

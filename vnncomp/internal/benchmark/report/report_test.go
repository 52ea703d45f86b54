package report

import (
	"bytes"
	"context"
	"encoding/xml"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"deepmip/vnncomp/internal/benchmark/score"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// These names would be markup, or a path, if they were not kept as text.
const (
	oddTool     = `<b>α</b> & $x_1$`
	oddCategory = `../<script>document.title=1</script>`
)

func sample(t *testing.T, pair ...string) (*Report, error) {
	results := func(rows ...string) string {
		return strings.NewReplacer("@", oddCategory, ":", ",n.onnx,").Replace(strings.Join(rows, "\n"))
	}
	dir := fixture.Tree(t, map[string]string{
		"a.csv": results("c:p,0,unsat,0", "c:q,0,sat,2", "c:r,0,unsat,30", "@:p,0,timeout,9"),
		"b.csv": results("c:p,0,unsat,1", "c:q,0,unsat,4", "c:r,0,timeout,60", "@:p,0,unknown,1"),
	})
	opts := score.Options{Results: []string{"o/d=d=" + filepath.Join(dir, "a.csv"), filepath.Join(dir, "b.csv")}}
	board, err := score.Score(t.Context(), opts, nil)
	fixture.Must(t, err)
	if board.Tools[0] != "o/d=d" {
		t.Errorf("the tool is named %q", board.Tools[0])
	}
	board.Tools[0] = oddTool
	return New(board, pair)
}

func TestExport(t *testing.T) {
	r, err := sample(t)
	fixture.Must(t, err)
	dir := t.TempDir()
	fixture.Must(t, r.Export(t.Context(), &outfile.Guard{}, dir))
	if entries, _ := os.ReadDir(dir); len(entries) != 7*3+4*2+1 {
		t.Errorf("got the files %v", entries)
	}
	for name, want := range map[string]string{
		"benchmark-c.csv":   "1," + oddTool + ",3,3,2,1,0,30,100.0,32.0\n2,b,3,2,2,0,0,20,66.7,5.0\n",
		"disagreements.csv": "c,n.onnx,q,b," + oddTool + " (on trust)\n",
		"unique.csv":        "c,n.onnx,r," + oddTool + ",unsat,30.00\n",
	} {
		if _, got, _ := strings.Cut(fixture.Read(t, dir, name), "\n"); got != want {
			t.Errorf("%s has\n%s", name, got)
		}
	}
	for _, want := range []string{"Solved by," + oddTool + ",b\n", `c,n.onnx,r,1,"unsat, 30.00 s","timeout, 60.00 s"`, `p,0,"timeout, 9.00 s","unknown, 1.00 s"`} {
		if got := fixture.Read(t, dir, "differences.csv"); !strings.Contains(got, want) || strings.Count(got, "\n") != 4 {
			t.Errorf("differences.csv lacks %s, or has other rows than three:\n%s", want, got)
		}
	}
	var svg struct {
		Texts []string `xml:"g>text"`
	}
	fixture.Must(t, xml.Unmarshal([]byte(fixture.Read(t, dir, "cactus-c.svg")), &svg))
	if !slices.Contains(svg.Texts, oddTool) {
		t.Errorf("the plot's texts are %q", svg.Texts)
	}
	if pdf := fixture.Read(t, dir, "scatter.pdf"); !strings.HasPrefix(pdf, "%PDF-") {
		t.Errorf("the PDF starts with %.10q", pdf)
	}
}

func TestExportReplacesOnlyItsOwnFiles(t *testing.T) {
	r, err := sample(t)
	fixture.Must(t, err)
	dir := t.TempDir()
	export := func() error { return r.Export(t.Context(), &outfile.Guard{}, dir) }
	fixture.Must(t, export())
	fixture.Must(t, export())
	for name, theirs := range map[string]string{
		"notes.md":    fixture.Read(t, dir, "notes.md") + "- Ask about the witnesses.\n",
		"unique.md":   fixture.Read(t, dir, "unique.md") + "\nMy own remarks.\n",
		"ranking.csv": "team,points\n",
		"ranking.tex": "\\section{Ranking}\n",
		"cactus.svg":  "<svg/>",
		"scatter.pdf": "%PDF-1.4\n",
	} {
		ours := fixture.Read(t, dir, name)
		fixture.Write(t, filepath.Join(dir, name), theirs)
		fixture.Fails(t, export(), name+", which is not from an earlier run")
		if fixture.Read(t, dir, name) != theirs {
			t.Errorf("%s was replaced", name)
		}
		fixture.Write(t, filepath.Join(dir, name), ours)
	}
	r.board.Notes = nil
	fixture.Must(t, export())
	if _, err := os.Stat(filepath.Join(dir, "notes.md")); err == nil {
		t.Error("the earlier notes are still there")
	}
}

func TestFileNamesStayDistinct(t *testing.T) {
	taken := map[string]int{}
	var got []string
	for _, name := range []string{"a", "a-2", "A", "a", "a.2"} {
		got = append(got, fileName(name, taken))
	}
	if want := []string{"a", "a-2", "a-3", "a-4", "a-2-2"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestLongNamesStayDistinct(t *testing.T) {
	long := func(middle string) string { return "deepmip-with-the-default-flags-" + middle + "-and-no-certificates" }
	got := labels([]string{"short", long("seed1"), long("seed2"), "a\tb", "a b"})
	if want := []string{"short", "...ags-seed1-and-no-certific", "...ags-seed2-and-no-certific", "a b (4)", "a b (5)"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestPair(t *testing.T) {
	r, err := sample(t, "b", oddTool)
	fixture.Must(t, err)
	svg, err := r.scatter().svg()
	if err != nil || !bytes.Contains(svg, []byte(">b against &lt;b&gt;")) {
		t.Errorf("got %s, %v", svg, err)
	}
	_, err = sample(t, "b", "c")
	fixture.Fails(t, err, "--pair needs two of the tools")
}

func TestPageInABrowser(t *testing.T) {
	if testing.Short() {
		t.Skip("a browser takes seconds to start")
	}
	var browser string
	for _, name := range []string{"google-chrome", "chromium-browser", "chromium"} {
		if path, err := exec.LookPath(name); err == nil {
			browser = path
		}
	}
	if browser == "" {
		t.Skip("Chromium is not installed")
	}
	r, err := sample(t)
	fixture.Must(t, err)
	file := filepath.Join(t.TempDir(), "report.html")
	fixture.Must(t, r.WriteHTML(file))

	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(browser), chromedp.NoSandbox, chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND"))...)
	defer cancel()
	ctx, cancel = chromedp.NewContext(ctx)
	defer cancel()
	type view struct {
		Title, First, Benchmark                           string
		Plots, Foreign, DeadLinks, Overflow, HiddenScores int
	}
	fixture.Must(t, chromedp.Do(ctx, chromedp.EmulateViewport(390, 800), chromedp.Navigate("file://"+filepath.ToSlash(file))))
	got, err := chromedp.Run(ctx, chromedp.Evaluate[view](`({
		Title: document.title,
		First: document.querySelector("#ranking td:nth-child(2)").innerText,
		Benchmark: document.querySelector("h3").innerText,
		Plots: [...document.images].filter(image => image.naturalWidth > 0 && image.width > 0.8 * image.naturalWidth).length,
		Foreign: document.querySelectorAll("b, script, link, [src]:not([src^='data:'])").length,
		DeadLinks: [...document.links].filter(a => !document.querySelector(a.hash)).length,
		HiddenScores: [...document.querySelectorAll("td[data-column=Score]")].filter(cell => cell.getBoundingClientRect().right > innerWidth).length,
		Overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
	})`))
	fixture.Must(t, err)
	if want := (view{Title: "Verification results", First: oddTool, Benchmark: oddCategory + " (1 instance)", Plots: 4}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

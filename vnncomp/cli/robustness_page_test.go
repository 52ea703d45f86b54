package cli

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"deepmip/vnncomp/internal/testkit/fixture"
)

const markup = `<b onclick="x">&amp;`

func TestCurveBracketsTheTrueRadii(t *testing.T) {
	page := filepath.Join(t.TempDir(), "page.html")
	table := save(t, "t.csv", strings.Replace(contents(pictures), "left", `"<b>"`, 1))
	if got := verdicts(t, "", brighter, table, "--epsilon=0.4", "--html", page); got != "vvmp" {
		t.Errorf("the verdicts are %s", got)
	}
	if !strings.Contains(contents(page), "<td>&lt;b&gt;</td>") {
		t.Error("the feature's name is not on the page as text")
	}
	// The radii 10/255 and 0.3 lie at these places on an axis 560 long. Each costs a quarter of 260.
	exact := []float64{560 * 10 / 255.0 / 0.4, 560 * 0.3 / 0.4}
	for line, side := range map[string]float64{"certified": -1, "unbroken": 1} {
		drops := regexp.MustCompile(`id="` + line + `" d="M0 65.0H(\S+)V130.0H(\S+)V195.0H560"`).FindStringSubmatch(contents(page))
		if drops == nil {
			t.Fatalf("the line %s has other steps", line)
		}
		for i, drop := range drops[1:] {
			if off := side * (must(strconv.ParseFloat(drop, 64)) - exact[i]); off < 0 || off > 20 {
				t.Errorf("the line %s drops at %s, and the truth at %v", line, drop, exact[i])
			}
		}
	}
}

func TestCurveCountsWhatIsFoundAtEpsilon(t *testing.T) {
	page := filepath.Join(t.TempDir(), "page.html")
	// Sample 1 is safe up to 10/255, so no smaller radius than this epsilon has a counterexample.
	verdicts(t, "", brighter, pictures, "--epsilon=0.0393", "--rows=0-1", "--html", page)
	expectOnPage(t, page, `id="unbroken" d="M0 0.0H560.0V130.0H560"`, "1 of 2 are proved and 1 of 2 have no known counterexample")
	verdicts(t, "", brighter, pictures, "--epsilon=0", "--html", page)
	expectOnPage(t, page, "There is no curve")
}

func expectOnPage(t *testing.T, page string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(contents(page), text) {
			t.Errorf("the page does not say %q", text)
		}
	}
}

func TestPageSaysWhatWasProved(t *testing.T) {
	page := filepath.Join(t.TempDir(), "page.html")
	for flags, texts := range map[string][]string{
		"--epsilon=8/255":                 {"is at most 8/255 (the L∞ norm)", `"n">8/255</td><td class="n"></td><td>machine</td>`, "tested at ε = 8/255", `<section id="misclassified">`, "3 proofs hold in machine arithmetic"},
		"--max-radius":                    {`<ul id="safe">`, `Sample</th><th class="n">Safe at`},
		"--epsilon=0.1 --norm=2":          {"up to 0.1 in the L2 norm</h1>", "Euclidean length"},
		"--epsilon=0.25,0 --norm=1":       {"in the L1 norm</h1>", `<td>left</td><td class="n">0.25</td>`, `<td>right</td><td class="n">0</td>`, "× the radii"},
		"--epsilon=0.1 --arithmetic=real": {"for exact real numbers only"},
	} {
		verdicts(t, "", append([]string{brighter, pictures, "--html", page}, strings.Fields(flags)...)...)
		expectOnPage(t, page, texts...)
		if strings.Contains(contents(page), "Incomplete") {
			t.Errorf("%s: a whole run is called incomplete", flags)
		}
	}
}

func TestPageMarksWhatChangedForARegressor(t *testing.T) {
	page := filepath.Join(t.TempDir(), "page.html")
	table := save(t, "t.csv", "a,b,<i>\n0,0,1\n0,0,1567621\n")
	if got := verdicts(t, "", distance, table, "--label-column=last", "--epsilon=5,0", "--no-clip", "--tolerance=0.01", "--html", page); got != "vm" {
		t.Errorf("the verdicts are %s", got)
	}
	expectOnPage(t, page, `<tr class="changed"><td>a</td>`, `<tr><td>b</td><td class="n">0</td><td class="n">0</td><td class="n"></td>`,
		`<td>&lt;i&gt;</td><td class="n">1</td><td class="n proved">1</td>`, `<td class="n">1567621</td><td class="n violated">1</td>`)
}

func TestNamedColumnsAreNoPicture(t *testing.T) {
	page := filepath.Join(t.TempDir(), "page.html")
	for stem, drawn := range map[string]bool{"pixel": true, "sensor": false} {
		header := "label"
		for i := range 60 {
			header += "," + stem + strconv.Itoa(i)
		}
		table := save(t, "t.csv", header+"\n0"+strings.Repeat(",0.5", 60)+"\n")
		verdicts(t, "", testModel("colour"), table, "--epsilon=0.5", "--html", page)
		if text := contents(page); strings.Contains(text, "<img") != drawn || strings.Contains(text, "<td>"+stem+"59</td>") == drawn {
			t.Errorf("the columns %s0 to %[1]s59 are shown in the wrong way", stem)
		}
	}
}

// browse opens a file in headless Chromium, in a window as narrow as a phone.
func browse(t *testing.T, file string) context.Context {
	var browser string
	for _, name := range []string{"google-chrome", "chromium-browser", "chromium"} {
		if path, err := exec.LookPath(name); err == nil {
			browser = path
		}
	}
	if browser == "" {
		t.Skip("Chromium is not installed")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(browser), chromedp.WSURLReadTimeout(2*time.Minute), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	fixture.Must(t, chromedp.Do(ctx, chromedp.EmulateViewport(390, 800), chromedp.Navigate("file://"+filepath.ToSlash(file))))
	return ctx
}

func TestPageInABrowser(t *testing.T) {
	if testing.Short() || runtime.GOOS == "windows" {
		t.Skip("a browser takes seconds to start, and the folders' names need Unix")
	}
	folder := fixture.Tree(t, map[string]string{
		markup + "/" + markup + ".png": swatch(120, 100, 0),
		"<i>/a.png":                    swatch(0, 200, 0),
		"<script>/b.png":               swatch(0, 0, 200),
	})
	page := filepath.Join(t.TempDir(), "new", "page.html")
	verdicts(t, "", testModel("colour"), folder, "--epsilon=16/255", "--html", page)
	type view struct {
		Heading, Counts, Classes, ID           string
		Pictures, Foreign, DeadLinks, Overflow int
		Curve                                  bool
	}
	got, err := chromedp.Run(browse(t, page), chromedp.Evaluate[view](`({
		Heading: document.querySelector("h1").innerText,
		Counts: [...document.querySelectorAll("#counts strong")].map(count => count.innerText).join(),
		Classes: [...document.querySelectorAll("figcaption strong")].map(name => name.innerText).join(),
		ID: document.querySelector("article bdi").innerText,
		Pictures: [...document.images].filter(image => image.naturalWidth == 5 && image.width > 80).length,
		Foreign: document.querySelectorAll("b, i, script, link, [src]:not([src^='data:'])").length,
		DeadLinks: [...document.links].filter(a => !document.querySelector(a.hash)).length,
		Overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
		Curve: document.querySelector("#certified").getBoundingClientRect().width > 250 && document.querySelector("#plot text").getBoundingClientRect().height > 12,
	})`))
	fixture.Must(t, err)
	want := view{
		Heading: "Robustness to a change of up to 16/255", Counts: "2,1,0,0",
		Classes: markup + ",<i>", ID: markup + "/" + markup + ".png", Pictures: 3, Curve: true,
	}
	if got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

package cli

import (
	"path/filepath"
	"strings"
	"testing"
)

func TestPerturb(t *testing.T) {
	model, data := spotted(t)
	for flags, want := range map[string]string{
		"brightness=0.2":          "proved",
		"brightness=0.3":          `violated in .*: brightness=-0\.`,
		"contrast=1/3":            "proved",
		"contrast=0.4":            `violated in .*: contrast=-0\.`,
		"shift=0.18":              "proved", // 0.75·0.82² is 0.504
		"shift=0.19":              `violated in .*: shift_x=\S+ shift_y=`,
		"rotation=10":             "proved",
		"rotation=10,shift=0.18":  `violated in .*: shift_x=\S+ shift_y=\S+ rotation=`,
		"patch=1":                 "violated in .*: row=1 column=2",
		"patch=2 --epsilon 0.24":  "proved",
		"patch=1 --clip=-2,2":     "violated in .*: row=1 column=2",
		"shift=0.1 --mean=-0.3":   "proved",
		"brightness=9 --mean=-.6": "proved", // because of clipping
	} {
		deepmip(t, append([]string{"robustness", model, data, "--perturb"}, strings.Fields(flags)...)...).expect(0, "^1 sample", "sample 0: "+want)
	}
	deepmip(t, "robustness", model, data, "--perturb", "brightness=0.6", "--max-radius").
		expect(0, `^sample 0: safe at 0.41\d*, violated at 0.4[12]\d* by brightness=-0.25`, "change: the brightness changes by at most 0.6\n")
}

func TestPerturbOutputs(t *testing.T) {
	model, data := spotted(t)
	dir := t.TempDir()
	table, page := filepath.Join(dir, "rows.csv"), filepath.Join(dir, "page.html")
	deepmip(t, "robustness", model, data, "--perturb", "rotation=90", "--out", table, "--html", page, "--counterexamples", dir).expect(0, "1 violated", "")
	parameters := column(table, "parameters")[0]
	if !strings.HasPrefix(parameters, "rotation=") || !strings.Contains(contents(page), "× the limits · "+parameters) {
		t.Errorf("the table has the parameters %q, or the page lacks them", parameters)
	}
	if !strings.HasPrefix(contents(filepath.Join(dir, "image_0.png")), "\x89PNG") {
		t.Error("the changed picture is no PNG file")
	}
}

func TestPerturbRefusals(t *testing.T) {
	model, data := spotted(t)
	for flags, want := range map[string]string{
		"blur=1":                  "expected KIND=LIMIT with one of brightness,",
		"shift=-1":                "must be above 0",
		"shift=1/0":               "must be above 0",
		"patch=1.5":               "whole number",
		"shift=1,shift=2":         "shift twice",
		"patch=1,shift=1":         "no other change",
		"shift=1 --epsilon 0.1":   "cannot go with --epsilon",
		"patch=1 --norm 2":        "cannot go with --norm",
		"shift=1 --suite nowhere": "cannot go with --perturb",
	} {
		deepmip(t, append([]string{"robustness", model, data, "--perturb"}, strings.Fields(flags)...)...).expect(2, `^$`, want)
	}
	deepmip(t, "robustness", model, data, "--perturb", "patch=5").expect(1, `^$`, "does not fit a picture of 4 by 4")
	deepmip(t, "robustness", model, data, "--perturb", "patch=1", "--no-clip").expect(1, `^$`, "give --clip or --epsilon")
	deepmip(t, "robustness", model, data, "--perturb", "rotation=200").expect(1, `^$`, "at most 180")
	deepmip(t, "robustness", brighter, pictures, "--perturb", "shift=1").expect(1, `^$`, "is for pictures")
}

package main

import (
	"io"
	"strings"
	"testing"
)

func TestEveryLinkedModuleIsQuoted(t *testing.T) {
	text, err := notices("linux/amd64")
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"The Go runtime", "The Go Authors", "\ngithub.com/alecthomas/kong v", "Permission is hereby granted",
		"SIL OPEN FONT LICENSE", "THIRD_PARTY_LICENSES/Cephes-LICENSE", freetypeCredit, "The FreeType Project LICENSE",
	} {
		if !strings.Contains(string(text), want) {
			t.Errorf("the notices lack %q", want)
		}
	}
	if strings.Contains(string(text), "chromedp") {
		t.Error("the notices name a module that only tests use")
	}
}

func TestModuleWithoutALicenceIsRefused(t *testing.T) {
	err := newComponent("bare v1.0.0", t.TempDir()).write(io.Discard, "bare")
	if err == nil || !strings.Contains(err.Error(), "bare v1.0.0 has no licence file") {
		t.Errorf("got %v", err)
	}
}

package main

import (
	"regexp"
	"testing"
)

func TestVersionIsSemantic(t *testing.T) {
	for _, commit = range []string{"0123456789abcdef0123", ""} {
		if v := fullVersion(); !regexp.MustCompile(`^\d+\.\d+\.\d+(\+\w{12})?$`).MatchString(v) || commit != "" && v != version+"+0123456789ab" {
			t.Errorf("with the commit %q, the version is %q", commit, v)
		}
	}
}

// Command deepmip verifies properties of neural networks. Run it without arguments for help.
package main

import (
	"fmt"
	"runtime/debug"

	"deepmip/vnncomp/cli"
)

// A build may set these with -ldflags "-X main.version=... -X main.commit=...".
var (
	version = "0.1.0"
	commit  string
)

func main() { cli.Main(fullVersion()) }

// fullVersion is a semantic version, with the commit as its build metadata where that is known.
func fullVersion() string {
	revision := commit
	if info, ok := debug.ReadBuildInfo(); ok && revision == "" {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				revision = setting.Value
			}
		}
	}
	if revision == "" {
		return version
	}
	return fmt.Sprintf("%s+%.12s", version, revision)
}

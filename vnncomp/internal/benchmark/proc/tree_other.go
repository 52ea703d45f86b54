//go:build !linux

package proc

// Without /proc, memory goes unmeasured and a job's processes are those of its process groups.

import (
	"os"
	"syscall"
)

func executable() (string, error)           { return os.Executable() }
func childAttributes() *syscall.SysProcAttr { return ownGroup() }
func adoptOrphans() error                   { return nil }
func resident(int) int64                    { return 0 }
func residentBelow() int64                  { return 0 }

func sweep(leaders []*os.Process) {
	for _, p := range leaders {
		kill(p)
	}
}

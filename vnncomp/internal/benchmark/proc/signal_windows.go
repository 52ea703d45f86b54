package proc

import (
	"os"
	"syscall"
)

// ownGroup keeps a process from the signals that a console sends to the batch.
func ownGroup() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
}

// terminate and kill both end p, if it has not ended already.
func terminate(p *os.Process) { kill(p) }
func kill(p *os.Process)      { _ = p.Kill() }

func exitCode(state *os.ProcessState) int { return state.ExitCode() }

package proc

import (
	"bytes"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// sweepLimit bounds the wait for a process that cannot be killed: one stuck in a driver, or
// one that has become another user's.
const sweepLimit = 10 * time.Second

// executable names this very program, even after its file was replaced.
func executable() (string, error) { return "/proc/self/exe", nil }

func childAttributes() *syscall.SysProcAttr {
	attr := ownGroup()
	attr.Pdeathsig = syscall.SIGKILL
	return attr
}

func adoptOrphans() error { return unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) }

// stat returns the parent and the resident bytes of a process, or zeros if it is gone.
func stat(pid int) (parent int, resident int64) {
	data, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	// The fields that follow the name, which may itself hold spaces and parentheses.
	fields := strings.Fields(string(data[bytes.LastIndexByte(data, ')')+1:]))
	const parentField, pagesField = 1, 21
	if len(fields) <= pagesField {
		return 0, 0
	}
	parent, _ = strconv.Atoi(fields[parentField])
	pages, _ := strconv.ParseInt(fields[pagesField], 10, 64)
	return parent, pages * int64(os.Getpagesize())
}

func resident(pid int) int64 {
	_, size := stat(pid)
	return size
}

// children lists the children of every process.
func children() map[int][]int {
	entries, _ := os.ReadDir("/proc") // without /proc there is nothing to find
	family := make(map[int][]int)
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			parent, _ := stat(pid)
			family[parent] = append(family[parent], pid)
		}
	}
	return family
}

// residentBelow adds up the memory of this process's descendants.
func residentBelow() (total int64) {
	family := children()
	for queue := family[os.Getpid()]; len(queue) > 0; queue = queue[1:] {
		total += share(queue[0])
		queue = append(queue, family[queue[0]]...)
	}
	return total
}

// share is a process's resident memory with each shared page divided among its users, so that
// forked workers do not count their parent's memory again.
func share(pid int) int64 {
	data, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/smaps_rollup")
	_, rest, _ := strings.Cut(string(data), "\nPss:")
	number, _, _ := strings.Cut(rest, "kB")
	if kB, err := strconv.ParseInt(strings.TrimSpace(number), 10, 64); err == nil {
		return kB << 10
	}
	return resident(pid)
}

// sweep ends every descendant, a generation at a time. It signals only its own children, whose
// numbers cannot pass to a stranger before it has reaped them.
func sweep([]*os.Process) {
	for start := time.Now(); time.Since(start) < sweepLimit; {
		reaped, err := syscall.Wait4(-1, nil, syscall.WNOHANG, nil)
		if err == syscall.ECHILD {
			return
		}
		if reaped > 0 {
			continue
		}
		for _, pid := range children()[os.Getpid()] {
			_ = syscall.Kill(pid, syscall.SIGKILL) // if it lives on, the next round finds it
		}
		time.Sleep(time.Millisecond)
	}
}

package cli

import "syscall"

// fromUlimit is the limit that ulimit -d or -v sets. It is huge if there is none.
func fromUlimit() (uint64, error) {
	var data, addresses syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_DATA, &data); err != nil {
		return 0, err
	}
	err := syscall.Getrlimit(syscall.RLIMIT_AS, &addresses)
	return min(data.Cur, addresses.Cur), err
}

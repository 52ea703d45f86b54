//go:build nohighs || !(linux || darwin) || !(amd64 || arm64)

package highs

import "errors"

func openSolver() (solver, error) {
	return nil, errors.New("this build cannot load HiGHS: build for Linux or macOS on amd64 or arm64 " +
		"without the nohighs tag, then run scripts/install-highs.sh")
}

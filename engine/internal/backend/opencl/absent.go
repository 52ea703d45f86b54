//go:build nohighs || !(linux || darwin) || !(amd64 || arm64)

package opencl

import "errors"

func load() (*api, error) {
	return nil, errors.New("this build cannot load OpenCL: build for Linux or macOS on amd64 or arm64 without the nohighs tag")
}

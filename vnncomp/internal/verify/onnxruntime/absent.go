//go:build nohighs || !(linux || darwin) || !(amd64 || arm64)

package onnxruntime

import "errors"

func openLibrary() error {
	return errors.New("this build cannot load onnxruntime: build for Linux or macOS on amd64 or arm64 " +
		"without the nohighs tag, then run scripts/install-onnxruntime.sh")
}

func openSession(Model) (session, error) { return nil, openLibrary() }

package cli

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"runtime/pprof"

	"deepmip/vnncomp/internal/common/textfile"
)

// startProfile writes a CPU profile to path until stop is called. An empty path does nothing.
func startProfile(path string) (stop func(), err error) {
	if path == "" {
		return func() {}, nil
	}
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Size() > 0 && !isProfile(path) {
		return nil, fmt.Errorf("DEEPMIP_PROFILE would overwrite %s, which is no profile", path)
	}
	file, err := os.Create(path)
	if err == nil {
		err = pprof.StartCPUProfile(file)
	}
	if err != nil {
		return nil, fmt.Errorf("DEEPMIP_PROFILE: %w", err)
	}
	return func() {
		pprof.StopCPUProfile()
		file.Close()
	}, nil
}

// isProfile recognises a CPU profile by two neighbours in its table of strings.
func isProfile(path string) bool {
	data, err := textfile.Bytes(context.Background(), path)
	return err == nil && bytes.Contains(data, []byte("\x03cpu\x32\x0bnanoseconds"))
}

//go:build !unix

package differential

import "time"

// processorTime is the time of day here, where onnxruntime cannot be loaded and the test is skipped.
func processorTime() time.Duration { return time.Duration(time.Now().UnixNano()) }

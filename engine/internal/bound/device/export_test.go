package device

// These are for the tests that use package tighten, which imports this one.
var (
	SampleNetwork = sampleNetwork
	OpenForTest   = testDevice
)

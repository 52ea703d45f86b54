package vnnlib

// Versions returns the oldest and the newest version of VNN-LIB that Parse reads.
func Versions() (oldest, newest string) { return "1.0", "2.0" }

// Theories lists, for each of the standard's theory sets, the members that a query may use. The
// keys are the standard's "supports" flags without their dashes in front.
func Theories() map[string][]string {
	return map[string][]string{
		"hidden-node-theories":              {"NH", "H"},
		"multiple-input-output-theories":    {"SIO", "MIO"},
		"multiple-network-theories":         {"SNET", "MENET", "MINET", "MNET"},
		"multiple-node-comparison-theories": {"SNC", "MNC"},
		"arithmetic-complexity-theories":    {"BND", "OUTC", "LIN", "POLY"},
	}
}

// Package vnncomp speaks the conventions of the VNN-COMP competition. It joins a VNN-LIB query and
// its ONNX models into an Instance, which gives the engine its problem and writes and checks
// witnesses; and it runs and scores whole benchmarks.
package vnncomp

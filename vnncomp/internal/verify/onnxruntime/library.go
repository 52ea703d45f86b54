//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package onnxruntime

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"unsafe"

	"github.com/ebitengine/purego"
	"golang.org/x/sys/unix"
)

// handle points to an object of the library.
type handle uintptr

// status is 0, or else an error that check must release.
type status uintptr

// library is the part of the C interface that is used, with the objects that all sessions share.
type library struct {
	env, allocator handle

	errorMessage     func(status) string
	releaseStatus    func(status)
	createEnv        func(severity int32, name string, env *handle) status
	disableTelemetry func(env handle) status
	defaultAllocator func(allocator *handle) status
	free             func(allocator handle, memory *byte) status

	createOptions  func(options *handle) status
	setSeverity    func(options handle, severity int32) status
	setThreads     func(options handle, threads int32) status
	setConfig      func(options handle, key, value string) status
	releaseOptions func(options handle)

	sessionFromFile  func(env handle, path string, options handle, session *handle) status
	sessionFromBytes func(env handle, model []byte, size int, options handle, session *handle) status
	run              func(session, options handle, inputNames []*byte, inputs []handle, inputCount int,
		outputNames []*byte, outputCount int, outputs []handle) status
	releaseSession func(session handle)

	inputs, initializers portList
	tensorInfo           func(typeInfo handle, info *handle) status
	releaseTypeInfo      func(typeInfo handle)

	createTensor func(allocator handle, shape []int64, rank int, element elementType, value *handle) status
	tensorData   func(value handle, data *unsafe.Pointer) status
	valueInfo    func(value handle, info *handle) status
	releaseValue func(value handle)
	elementType  func(info handle, element *elementType) status
	elementCount func(info handle, count *int) status
	releaseInfo  func(info handle)
}

// portList describes the tensors of one kind that a session can be fed.
type portList struct {
	count    func(session handle, count *int) status
	name     func(session handle, index int, allocator handle, name **byte) status
	typeInfo func(session handle, index int, typeInfo *handle) status
}

const (
	// apiVersion is a version of the table of functions that has all of the above. Later versions
	// only append to it, so a function keeps its position.
	apiVersion = 11
	tableSize  = 131
	// fatalOnly is the severity that keeps the library from writing to stderr.
	fatalOnly = 4
)

// load binds the library at path. Unless version is "", it must be of that release.
func load(path, version string) (*library, error) {
	file, err := purego.Dlopen(path, purego.RTLD_NOW|purego.RTLD_LOCAL)
	if err != nil {
		return nil, err
	}
	entry, err := purego.Dlsym(file, "OrtGetApiBase")
	if err != nil {
		return nil, errors.New("it is another library, as it has no OrtGetApiBase")
	}
	var (
		getBase    func() unsafe.Pointer
		getTable   func(version uint32) unsafe.Pointer
		getVersion func() string
	)
	purego.RegisterFunc(&getBase, entry)
	base := (*[2]uintptr)(getBase())
	purego.RegisterFunc(&getTable, base[0])
	purego.RegisterFunc(&getVersion, base[1])
	if version != "" && !strings.HasPrefix(getVersion(), version+".") {
		return nil, fmt.Errorf("it is version %s, not %s", getVersion(), version)
	}
	table := (*[tableSize]uintptr)(getTable(apiVersion))
	if table == nil {
		return nil, fmt.Errorf("version %s is too old", getVersion())
	}
	lib := bind(table)
	if err := lib.start(); err != nil {
		return nil, err
	}
	return lib, nil
}

// bind takes each function from its position in the struct OrtApi.
func bind(table *[tableSize]uintptr) *library {
	lib := new(library)
	for position, function := range map[int]any{
		2:   &lib.errorMessage,          // GetErrorMessage
		3:   &lib.createEnv,             // CreateEnv
		6:   &lib.disableTelemetry,      // DisableTelemetryEvents
		7:   &lib.sessionFromFile,       // CreateSession
		8:   &lib.sessionFromBytes,      // CreateSessionFromArray
		9:   &lib.run,                   // Run
		10:  &lib.createOptions,         // CreateSessionOptions
		22:  &lib.setSeverity,           // SetSessionLogSeverityLevel
		24:  &lib.setThreads,            // SetIntraOpNumThreads
		30:  &lib.inputs.count,          // SessionGetInputCount
		32:  &lib.initializers.count,    // SessionGetOverridableInitializerCount
		33:  &lib.inputs.typeInfo,       // SessionGetInputTypeInfo
		35:  &lib.initializers.typeInfo, // SessionGetOverridableInitializerTypeInfo
		36:  &lib.inputs.name,           // SessionGetInputName
		38:  &lib.initializers.name,     // SessionGetOverridableInitializerName
		48:  &lib.createTensor,          // CreateTensorAsOrtValue
		51:  &lib.tensorData,            // GetTensorMutableData
		55:  &lib.tensorInfo,            // CastTypeInfoToTensorInfo
		60:  &lib.elementType,           // GetTensorElementType
		64:  &lib.elementCount,          // GetTensorShapeElementCount
		65:  &lib.valueInfo,             // GetTensorTypeAndShape
		76:  &lib.free,                  // AllocatorFree
		78:  &lib.defaultAllocator,      // GetAllocatorWithDefaultOptions
		93:  &lib.releaseStatus,         // ReleaseStatus
		95:  &lib.releaseSession,        // ReleaseSession
		96:  &lib.releaseValue,          // ReleaseValue
		98:  &lib.releaseTypeInfo,       // ReleaseTypeInfo
		99:  &lib.releaseInfo,           // ReleaseTensorTypeAndShapeInfo
		100: &lib.releaseOptions,        // ReleaseSessionOptions
		130: &lib.setConfig,             // AddSessionConfigEntry
	} {
		purego.RegisterFunc(function, table[position])
	}
	return lib
}

// start creates the shared objects.
func (lib *library) start() error {
	runtime.LockOSThread() // since each thread has a heap of its own
	defer runtime.UnlockOSThread()
	growHeap()
	if err := lib.check(lib.createEnv(fatalOnly, "deepmip", &lib.env)); err != nil {
		return err
	}
	return lib.check(lib.disableTelemetry(lib.env), lib.defaultAllocator(&lib.allocator))
}

// check releases the statuses of some calls, and returns the first failure as an error of one line.
func (lib *library) check(statuses ...status) (err error) {
	for _, s := range statuses {
		if s == 0 {
			continue
		}
		if err == nil {
			err = errors.New(strings.Join(strings.Fields(lib.errorMessage(s)), " "))
		}
		lib.releaseStatus(s)
	}
	return err
}

// port returns the name and the element type of a tensor that a session can be fed.
func (lib *library) port(session handle, list portList, index int) (name string, element elementType, err error) {
	var text *byte
	if err := lib.check(list.name(session, index, lib.allocator, &text)); err != nil {
		return "", 0, err
	}
	name = unix.BytePtrToString(text)
	var typeInfo, info handle
	if err := lib.check(lib.free(lib.allocator, text), list.typeInfo(session, index, &typeInfo)); err != nil {
		return "", 0, err
	}
	defer lib.releaseTypeInfo(typeInfo)
	if err := lib.check(lib.tensorInfo(typeInfo, &info)); err != nil || info == 0 {
		return name, 0, err
	}
	err = lib.check(lib.elementType(info, &element))
	return name, element, err
}

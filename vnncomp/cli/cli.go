// Package cli is the command deepmip: its flags, its printing and its deadline.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
)

// started is the moment from which --timeout counts: the start of the process, or of a request to "serve".
var started = time.Now()

// The exit codes other than 0.
const (
	exitFailure = 1
	exitUsage   = 2
)

const description = `Verify properties of neural networks: an ONNX model and a VNN-LIB query go in, and a proof or a counterexample comes out.

Examples:

	deepmip verify model.onnx property.vnnlib --timeout 60
	deepmip robustness model.onnx images.npz --epsilon 8/255 --html report.html
	deepmip batch benchmarks/ --out results/

"deepmip help COMMAND" describes a command.`

type commands struct {
	Verify     verifyCmd     `cmd:"" help:"Prove a property, or find a counterexample."`
	Optimize   optimizeCmd   `cmd:"" help:"Enclose the greatest or the least value of a term over a query's region."`
	Bounds     boundsCmd     `cmd:"" help:"Bound every output or neuron over a query's input region."`
	Robustness robustnessCmd `cmd:"" help:"Verify that a model keeps the labels of a data set under small changes."`
	Explain    explainCmd    `cmd:"" help:"Find a minimal set of features that fixes a prediction."`
	Inspect    inspectCmd    `cmd:"" help:"Describe a model and a query, and list what is unsupported."`
	Check      checkCmd      `cmd:"" help:"Check a certificate, or replay a witness."`
	Batch      batchCmd      `cmd:"" help:"Run whole benchmarks."`
	Score      scoreCmd      `cmd:"" help:"Score and compare the results of verifiers."`
	Devices    devicesCmd    `cmd:"" help:"List the OpenCL devices that --device can name."`
	Supports   supportsCmd   `cmd:"" help:"Say what is supported, in the terms of the VNN-LIB standard."`

	Completion completionCmd `cmd:"" help:"Print the script that completes commands and flags in a shell."`
	Help       helpCmd       `cmd:"" help:"Describe a command."`
	Version    versionCmd    `cmd:"" help:"Print the version, as --version does. --name prints the name."`
}

// programVersion is what Main was given.
type programVersion string

type versionCmd struct{}

func (versionCmd) Run(version programVersion) error {
	_, err := fmt.Println(version)
	return err
}

type helpCmd struct {
	Command string `arg:"" optional:"" help:"The command. Without one, all are listed."`
}

func (c *helpCmd) Run(parsed *kong.Context) error {
	topic, err := kong.Trace(parsed.Kong, strings.Fields(c.Command))
	if err != nil {
		return err
	}
	return topic.PrintUsage(false)
}

// Validate is called by kong.
func (c *helpCmd) Validate(parsed *kong.Context) error {
	topic, err := kong.Trace(parsed.Kong, strings.Fields(c.Command))
	if err != nil {
		return err
	}
	return topic.Error
}

// Main runs the command that the process's arguments name, and exits. "--version" prints version.
func Main(version string) {
	stopProfile, err := startProfile(os.Getenv("DEEPMIP_PROFILE"))
	if err != nil {
		os.Exit(fail(err))
	}
	// The handlers stay for the life of the process: timeout(1) sends its signal twice.
	ctx, _ := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	var code int
	if slices.Equal(os.Args[1:], []string{"serve"}) {
		code = serve(ctx, version)
	} else {
		ctx, _ = signal.NotifyContext(ctx, os.Interrupt)
		code = dispatch(guardMemory(ctx), version, os.Args[1:])
	}
	stopProfile()
	os.Exit(code)
}

func dispatch(ctx context.Context, version string, args []string) int {
	if len(args) == 0 {
		args = []string{"--help"}
	}
	// These are no flags of the root command, which would take their names from every command.
	switch args[0] {
	case "--name":
		fmt.Println("deepmip")
		return 0
	case "--version", "-V":
		fmt.Println(version)
		return 0
	case completeCommand:
		return complete(args[1:])
	case "run-instance":
		return runInstance(ctx, args[1:])
	case "probe":
		return runProbe(ctx, args[1:])
	}
	command, err := parserFor(args[0]).parse(ctx, args)
	if err != nil {
		fail(fmt.Errorf("%w (see --help)", err))
		return exitUsage
	}
	if err := command.Run(programVersion(version)); err != nil {
		if errors.Is(err, context.Canceled) {
			err = cmp.Or(exhaustion(ctx), err)
		}
		return fail(err)
	}
	return 0
}

// parser reads command lines into a struct.
type parser struct {
	grammar any // points to that struct
	kong    *kong.Kong
	latest  *parsedLine // the last that it has accepted
}

// parsedLine is a command line with what it was read as. To parse one takes as long as a small proof, and the calls
// of a loop in Python differ only in their queries.
type parsedLine struct {
	args    []string
	command *kong.Context
	fields  any // a copy of the struct, from before the command has run
}

// readByWords lists the commands that look at no file until they run, so that the same line is always read alike.
var readByWords = []string{"verify", "optimize", "bounds"}

// parsers has one for each command that has been run, since "serve" runs them again and again.
var parsers = map[string]parser{}

// parserFor returns a parser that knows only the command of some name. To build one for all the commands takes longer
// than a small proof, so that is done only for the help, and for a name that is no command.
func parserFor(name string) parser {
	grammar := reflect.TypeFor[commands]()
	field, known := grammar.FieldByNameFunc(func(field string) bool { return strings.ToLower(field) == name })
	if !known || name == "help" {
		return newParser(new(commands))
	}
	if _, built := parsers[name]; !built {
		parsers[name] = newParser(reflect.New(reflect.StructOf([]reflect.StructField{field})).Interface())
	}
	return parsers[name]
}

func newParser(grammar any) parser {
	return parser{grammar, kong.Must(grammar,
		kong.Name("deepmip"),
		kong.Description(description),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 110}),
	), new(parsedLine)}
}

// parse fills the struct from args, and from nothing that came before. It prints the help and exits if they ask for that.
func (p parser) parse(ctx context.Context, args []string) (*kong.Context, error) {
	fields := reflect.ValueOf(p.grammar).Elem()
	if !slices.Equal(args, p.latest.args) || !slices.Contains(readByWords, args[0]) {
		*p.latest = parsedLine{}
		command, err := p.parseAnew(args)
		if err != nil {
			return nil, err
		}
		*p.latest = parsedLine{args, command, fields.Interface()}
	}
	fields.Set(reflect.ValueOf(p.latest.fields))
	p.latest.command.BindTo(ctx, (*context.Context)(nil))
	return p.latest.command, nil
}

func (p parser) parseAnew(args []string) (*kong.Context, error) {
	reflect.ValueOf(p.grammar).Elem().SetZero()
	_ = kong.Visit(p.kong.Model, func(node kong.Visitable, next kong.Next) error { // the visitor returns no error
		if value, ok := node.(*kong.Value); ok {
			value.Set, value.Active = false, false
		}
		return next(nil)
	})
	return p.kong.Parse(args)
}

// errReported is a failure that the command's output has already told.
var errReported = errors.New("failed")

// fail reports err and returns its exit code.
func fail(err error) int {
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	if !errors.Is(err, errReported) {
		fmt.Fprintln(os.Stderr, "deepmip:", err)
	}
	return exitFailure
}

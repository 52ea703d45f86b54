// Command figures prints the verdict, the work and the nodes of some instances of VNN-COMP suites.
//
// With one thread these are the same in every run, however busy the machine is. A change that only
// moves or renames code must therefore leave the output as it is:
//
//	go run ./engine/internal/testkit/figures SUITE... > before.tsv
package main

import (
	"context"
	"encoding/csv"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"deepmip/engine"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
	"deepmip/vnncomp"
)

var (
	most     = flag.Int("most", 8, "instances of each suite, evenly spaced")
	match    = flag.String("match", "", "a regular expression that the model and query, joined by a comma, must match")
	limit    = flag.Float64("work", 1e9, "the most work for an instance")
	threads  = flag.Int("threads", 1, "threads; with more than one, the figures differ from run to run")
	simulate = flag.Bool("simulate", false, "give each thread a simulated core, and print how much work one core could do in the time taken")
	certify  = flag.Bool("certify", false, "record certificates, and print their sizes too")
	onDevice = flag.Bool("device", false, "require OpenCL, and print its share of the work, its batches, and the launches and transfers of each")

	thresholds = tuning.Default()
)

func main() {
	log.SetFlags(0)
	flag.Func("tuning", `thresholds to change, as JSON such as {"Only": "neurons"}`, func(changes string) error {
		decoder := json.NewDecoder(strings.NewReader(changes))
		decoder.DisallowUnknownFields()
		return decoder.Decode(&thresholds)
	})
	flag.Parse()
	wanted, err := regexp.Compile(*match)
	if err != nil {
		log.Fatal(err)
	}
	measureAll := func() {
		for _, suite := range flag.Args() {
			if err := measureSuite(suite, wanted); err != nil {
				log.Fatal(err)
			}
		}
	}
	if !*simulate {
		measureAll()
		return
	}
	// Only a test can have a simulated clock.
	test := testing.InternalTest{Name: "figures", F: func(t *testing.T) { synctest.Test(t, func(*testing.T) { measureAll() }) }}
	testing.Main(regexp.MatchString, []testing.InternalTest{test}, nil, nil)
}

func measureSuite(suite string, wanted *regexp.Regexp) error {
	list, err := os.ReadFile(filepath.Join(suite, "instances.csv"))
	if err != nil {
		return err
	}
	rows, err := csv.NewReader(strings.NewReader(string(list))).ReadAll()
	if err != nil {
		return fmt.Errorf("%s: %w", suite, err)
	}
	rows = slices.DeleteFunc(rows, func(row []string) bool {
		severalModels := strings.HasPrefix(row[0], "[")
		return len(row) < 2 || severalModels || !wanted.MatchString(row[0]+","+row[1])
	})
	count := min(*most, len(rows))
	for i := range count {
		model, query := rows[i*len(rows)/count][0], rows[i*len(rows)/count][1]
		fmt.Printf("%s\t%s,%s\t%s\n", filepath.Base(suite), model, query, measure(stored(suite, model), stored(suite, query)))
	}
	return nil
}

// stored finds a file of a suite, which may have been gzipped since it was listed.
func stored(suite, name string) string {
	path := filepath.Join(suite, name)
	if _, err := os.Stat(path); err != nil {
		return path + ".gz"
	}
	return path
}

func measure(model, query string) string {
	instance, err := vnncomp.Load(context.Background(), query, []vnncomp.Model{{Path: model}})
	if err != nil {
		return "refused"
	}
	ctx, cancel := work.Allow(tuning.With(context.Background(), thresholds), work.Amount(*limit))
	defer cancel()
	if *simulate { // the clock moves only while all the threads sleep, and a unit of work takes a nanosecond
		ctx = work.WithPace(ctx, func(a work.Amount) { time.Sleep(time.Duration(a)) })
	}
	options := engine.Options{Threads: *threads, Memory: max(2<<30, int64(*threads)<<28), TimeLimit: time.Minute, Certify: *certify}
	if options.Device = engine.CPU; *onDevice {
		options.Device = engine.OpenCL
	}
	start := time.Now()
	r, err := engine.Verify(ctx, instance.Problem(), options)
	if err != nil {
		return "error: " + err.Error()
	}
	figures := fmt.Sprintf("%v\t%d\t%d", r.Verdict, r.Work, r.Nodes)
	if *certify {
		figures += fmt.Sprintf("\t%d", len(r.Certificate))
	}
	if *onDevice {
		figures += deviceFigures(r.Work)
	}
	if *simulate {
		figures += fmt.Sprintf("\t%d", time.Since(start))
	}
	return figures
}

// deviceFigures takes the counts of the device, after a run that did that much work in all.
func deviceFigures(all int64) string {
	d, err := device.Open(device.Best)
	if err != nil {
		return "\t" + err.Error()
	}
	share, batches := float64(d.Work.Swap(0))/float64(all), float64(d.Batches.Swap(0))
	return fmt.Sprintf("\t%.1f%%\t%.0f\t%.0f\t%.1f", 100*share, batches, float64(d.Launches.Swap(0))/batches, float64(d.Transfers.Swap(0))/batches)
}

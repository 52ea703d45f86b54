package engine

import (
	"context"
	"reflect"
	"runtime"
	"testing"
	"time"
)

// A run that is held up at every report must not notice.
func TestOneThreadRepeatsItsPath(t *testing.T) {
	for name, inputs := range map[string]int{"on inputs": 4, "both searches": 12, "on neurons": 40} {
		t.Run(name, func(t *testing.T) {
			p := nearTwins(3, inputs, 12, 3)
			box := p.Regions[0]
			p = Problem{Networks: p.Networks[:1], Regions: []Region{{Lower: box.Lower[:inputs], Upper: box.Upper[:inputs]}}}
			centre, top := highest(t, p)
			p = reaching(p, top+(top-centre)/8)

			trace := func(delay func()) (path []Progress, result Result) {
				ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
				defer cancel()
				result, err := Verify(ctx, p, Options{Threads: 1, TimeLimit: 5 * time.Minute, Progress: func(at Progress) {
					path = append(path, at)
					delay()
				}})
				if err != nil {
					t.Fatal(err)
				}
				return path, result
			}
			path, result := trace(runtime.Gosched)
			slowPath, slowResult := trace(func() { time.Sleep(3 * time.Millisecond) })
			if result.Verdict == Timeout || result.Nodes == 0 {
				t.Fatalf("the problem needs no search: %+v", result)
			}
			if !reflect.DeepEqual(path, slowPath) || !reflect.DeepEqual(result, slowResult) {
				t.Errorf("got %+v by\n%v\nand then %+v by\n%v", result, path, slowResult, slowPath)
			}
		})
	}
}

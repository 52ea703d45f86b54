package crown

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/work"
)

// Forms writes the arguments of some ReLUs of one layer in terms of the inputs:
//
//	z = ω·(x - centre) + rest,    restLo ≤ rest ≤ restHi
//
// In the first layer ω is the neuron's weights. Later it is a plane through the relaxations of the layers
// between, and the rest holds their errors. Forms stay true when ranges narrow, and are read-only.
type Forms[T cpu.Float] struct {
	rows           []int32 // in the plan, by the number of the form
	restLo, restHi []T     // likewise; they allow for the rounding of ω times an anchor
	span           []T     // likewise; the largest ω·(x - centre)
	groups         []plan.Block
	weights, sizes []T // ω and |ω|. A group's Outs are numbers of forms, and its Ins are input rows.
}

// Len is the number of forms.
func (f *Forms[T]) Len() int { return len(f.rows) }

// Form is one neuron's part of Forms.
type Form[T cpu.Float] struct {
	Row                  int32
	RestLo, RestHi, Span float64
	inputs               []int32
	slopes               []T
}

// Size is the number of inputs that the form reads.
func (f *Form[T]) Size() int { return len(f.inputs) }

// middle is a centre of a range, and a radius that reaches both its ends.
func middle[T cpu.Float](lo, hi T) (centre, radius T) {
	centre = lo/2 + hi/2
	return centre, plan.Up[T](max(float64(hi)-float64(centre), float64(centre)-float64(lo)) * (1 + 0x1p-50))
}

// FormsOf finds the forms of some rows in the top layer of a bounder for these bounds. It leaves out those that are
// not finite.
func (b *Bounds[T]) FormsOf(ctx context.Context, bounder bound.SweepBounder[T], rows []int32) []Form[T] {
	goals := make([]Goal, 0, 2*len(rows))
	for _, row := range rows {
		goals = append(goals, Goal{{Row: row, Sign: 1}}, Goal{{Row: row, Sign: -1}})
	}
	forms := slices.Repeat([]Form[T]{{Span: inf}}, len(rows))
	bound.EachPass(ctx, bounder, goals, bound.PassOptions{Lines: bound.Parallel}, func(_, first int, p *bound.Passes[T]) {
		for goal := 0; goal < len(p.Constants); goal += 2 {
			i := (first + goal) / 2
			forms[i] = b.form(p, goal, rows[i])
		}
		work.Of(ctx).Add(work.Amount(formWork * len(p.Constants) / 2 * len(p.Terms[0])))
	})
	return slices.DeleteFunc(forms, func(f Form[T]) bool {
		return !(f.Span+math.Abs(f.RestLo)+math.Abs(f.RestHi) < plan.Huge[T]())
	})
}

const formWork = 12 // for each slope of a form

// form reads a row's form from the planes above it and below it, which are those of a goal and the next.
// Where a plane's slopes differ from the form's, the difference goes into the rest.
func (b *Bounds[T]) form(p *bound.Passes[T], goal int, row int32) Form[T] {
	f := Form[T]{Row: row, inputs: make([]int32, 0, len(p.Terms[0])), slopes: make([]T, 0, len(p.Terms[0]))}
	above, below := p.Constants[goal].Upper(), p.Constants[goal+1].Upper()
	size := math.Abs(above) + math.Abs(below)
	for _, term := range p.Terms[0] {
		input, up, down := term.Row, float64(p.Result[term.At+goal]), float64(p.Result[term.At+goal+1])
		if up == 0 && down == 0 {
			continue
		}
		centre, radius := float64(b.centre[input]), float64(b.radius[input])
		lo, hi := float64(b.Lo[input])-centre, float64(b.Hi[input])-centre
		slope := float64(T((up - down) / 2))
		above += math.Abs(up-slope)*radius - max(up*lo, up*hi)
		below += math.Abs(down+slope)*radius - max(down*lo, down*hi)
		size += 2 * (math.Abs(up) + math.Abs(down)) * radius
		f.Span += math.Abs(slope) * radius
		f.inputs, f.slopes = append(f.inputs, input), append(f.slopes, T(slope))
	}
	terms := float64(len(f.inputs) + 8)
	widen := terms*(2*plan.Unit[T]()*f.Span+0x1p-52*size) + 4*plan.Unit[T]()*(math.Abs(above)+math.Abs(below)) + plan.Tiny[T]()
	if terms*plan.Unit[T]() > 0.1 {
		widen = inf
	}
	f.RestLo, f.RestHi = -below-widen, above+widen
	return f
}

// Anchored reports whether any layer has forms.
func (b *Bounds[T]) Anchored() bool {
	return slices.ContainsFunc(b.Forms, func(f *Forms[T]) bool { return f != nil })
}

// withForms lists the rows of layer k that have forms.
func (b *Bounds[T]) withForms(k int) []int32 {
	if b.Forms == nil || b.Forms[k] == nil {
		return nil
	}
	return b.Forms[k].rows
}

// SetForms gives layer k some forms, in the order of their rows, in place of those that it had.
func (b *Bounds[T]) SetForms(k int, forms []Form[T]) {
	if b.Forms == nil {
		b.Forms = make([]*Forms[T], len(b.View))
	}
	b.Forms[k] = nil
	if len(forms) == 0 {
		return
	}
	all := &Forms[T]{}
	column := make([]int32, len(b.centre)) // of each input in the current group, from 1
	for len(forms) > 0 {
		forms = forms[all.addGroup(forms, column):]
	}
	all.sizes = make([]T, len(all.weights))
	for i, w := range all.weights {
		all.sizes[i] = max(w, -w)
	}
	b.Forms[k] = all
}

// addGroup makes a dense block of the first forms, for as long as they read about the same inputs.
// It returns how many it took, and leaves column 0 as it found it.
func (f *Forms[T]) addGroup(forms []Form[T], column []int32) (taken int) {
	var group plan.Block
	used := 0
	for ; taken < len(forms); taken++ {
		inputs, fresh := forms[taken].inputs, 0
		for _, input := range inputs {
			if column[input] == 0 {
				fresh++
			}
		}
		used += len(inputs)
		if mostlyZero := 3*used < 2*(len(group.Ins)+fresh)*(taken+1); mostlyZero {
			break
		}
		for _, input := range inputs {
			if column[input] == 0 {
				group.Ins = append(group.Ins, cpu.Tap{Row: input, W: int32(len(group.Ins))})
				column[input] = int32(len(group.Ins))
			}
		}
	}
	for _, form := range forms[:taken] {
		first := len(f.weights)
		group.Outs = append(group.Outs, cpu.Tap{Row: int32(len(f.rows)), W: int32(first)})
		f.weights = append(f.weights, make([]T, len(group.Ins))...)
		for i, input := range form.inputs {
			f.weights[first+int(column[input])-1] = form.slopes[i]
		}
		f.rows, f.span = append(f.rows, form.Row), append(f.span, T(form.Span))
		f.restLo, f.restHi = append(f.restLo, plan.Down[T](form.RestLo)), append(f.restHi, plan.Up[T](form.RestHi))
	}
	for _, in := range group.Ins {
		column[in.Row] = 0
	}
	f.groups = append(f.groups, group)
	return taken
}

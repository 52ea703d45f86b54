package attack

// Schedule says how a run of PGD goes.
type Schedule struct {
	Steps int
	// The steps shrink from First to Last, as shares of the box.
	First, Last float64
	// Finest, unless it is 0, makes each batch end with steps of a random size between that and Last.
	Finest float64
	// Centred starts one point of each case at the centre of its box. The others start at random.
	Centred bool
}

// FGSM takes one step to the corner of the box that the gradient favours. It is for networks on which PGD costs too much.
var FGSM = Schedule{Steps: 1, First: 2, Last: 2, Centred: true}

// Opening is for the first attack on a region.
func Opening(steps int) Schedule {
	return Schedule{Steps: steps, First: 0.25, Last: 0.04, Centred: true}
}

// Restart is for a later attack.
func Restart(steps int) Schedule {
	return Schedule{Steps: steps, First: 0.25, Last: 0.04, Finest: 0.0004}
}

// Varied is Restart with another length in each turn.
func Varied(turn int) Schedule {
	steps := [...]int{15, 40, 10, 100, 30, 10, 300}
	return Restart(steps[turn%len(steps)])
}

// Long takes many small steps, which is how a counterexample that was hidden on purpose is found. In every
// fourth turn they are five times as large.
func Long(turn int) Schedule {
	if turn%4 == 3 {
		return Schedule{Steps: 1000, First: 0.025, Last: 0.00125}
	}
	return Schedule{Steps: 1000, First: 0.005, Last: 0.00025}
}

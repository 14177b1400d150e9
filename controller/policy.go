package controller

import (
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/internal/textfile"
)

// The answers about a policy.
type (
	PolicyReport      = policy.Report
	PolicyExplanation = policy.Explanation
	PolicyMatrix      = policy.Matrix
	PolicyLine        = policy.Line
)

// PolicyFiles answers questions from a network's files, without a running controller.
type PolicyFiles struct {
	File        string // network.yaml
	Enforcement string // if not empty, in place of the file's
}

func (f PolicyFiles) load() (*policy.Policy, error) {
	r, err := loadRegistry(f.File, f.Enforcement, textfile.Read)
	if err != nil {
		return nil, err
	}
	return policy.Load(r, textfile.Read)
}

// Check finds the errors and warnings of the network's file and its policy.
func (f PolicyFiles) Check() (PolicyReport, error) {
	r, err := loadRegistry(f.File, f.Enforcement, textfile.Read)
	if err != nil {
		return PolicyReport{}, err
	}
	report, err := kinds[r.Enforcement].Check(r, textfile.Read)
	for _, w := range r.Warnings {
		report.Warnings = append(report.Warnings, policy.Problem{File: w.At.File, Line: w.At.Line, Column: w.At.Column, Message: w.Err.Error()})
	}
	return report, err
}

// Explain names the rules that match a flow.
func (f PolicyFiles) Explain(source, destination, service string) (PolicyExplanation, error) {
	p, err := f.load()
	if err != nil {
		return PolicyExplanation{}, err
	}
	return p.Explain(source, destination, service)
}

// Matrix says who reaches whom.
func (f PolicyFiles) Matrix(ends, services []string) (PolicyMatrix, error) {
	p, err := f.load()
	if err != nil {
		return PolicyMatrix{}, err
	}
	return p.Matrix(ends, services)
}

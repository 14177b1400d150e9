package controller

import (
	"github.com/weirswitch/weir/controller/internal/authority"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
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

func (f PolicyFiles) registry() (*registry.Registry, error) {
	var mode registry.Mode
	if f.Enforcement != "" {
		if err := mode.UnmarshalText([]byte(f.Enforcement)); err != nil {
			return nil, err
		}
	}
	return registry.Load(f.File, mode, textfile.Read)
}

func (f PolicyFiles) load() (*policy.Policy, error) {
	r, err := f.registry()
	if err != nil {
		return nil, err
	}
	return policy.Load(r, textfile.Read)
}

// Check finds the policy's errors and warnings.
func (f PolicyFiles) Check() (PolicyReport, error) {
	r, err := f.registry()
	if err != nil {
		return PolicyReport{}, err
	}
	if r.Policy == "" && r.Chains != nil { // which loading has checked
		return PolicyReport{Files: []string{f.File}, Rules: len(r.Chains), Errors: []policy.Problem{}, Warnings: []policy.Problem{}}, nil
	}
	report, err := policy.Check(r, textfile.Read)
	if err != nil || len(report.Errors) > 0 || r.Enforcement != registry.Authority {
		return report, err
	}
	p, err := policy.Load(r, textfile.Read)
	if err != nil {
		return report, err
	}
	return report, authority.Check(r, p)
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

version: "2"
run:
  allow-parallel-runners: true
linters:
  default: standard
  enable: [bodyclose, copyloopvar, errorlint, misspell, nilerr, nolintlint, unconvert, wastedassign]
  exclusions:
    presets: [std-error-handling]
    paths: [node_modules]
    rules:
      # Test helpers read and close the bodies that they hand back.
      - path: _test\.go
        linters: [bodyclose]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt]

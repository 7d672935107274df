module example.com/tokengate/internal/interop

go 1.26.0

require example.com/tokengate v0.0.0

replace example.com/tokengate => ../..

from pkf_torch.cli import main

raise SystemExit(main())

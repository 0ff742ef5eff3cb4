from basso_torch.cli import main

raise SystemExit(main())

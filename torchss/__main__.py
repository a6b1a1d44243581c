from torchss.cli import main

raise SystemExit(main())

from pit30m_retrieval.cli.main import main

if __name__ == "__main__":
    main()

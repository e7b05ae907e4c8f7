name: infonce
temperature: 0.07
